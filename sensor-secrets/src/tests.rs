//! The values are made here, so that no scanner finds one in the sources.

use regex::{Captures, Regex};

use crate::{rule::Rule, *};

/// Fills in `<m8>` and its like.
fn expand(example: &str) -> String {
    let fill = |groups: &Captures<'_>| {
        let alphabet = match &groups[1] {
            "m" => "aB3dE5gH7jK9mN1pQ2sT4vW6yZ",
            "h" => "0123456789abcdef",
            "u" => "ABCDEFGHJK234567QRSTUV",
            _ => "1234567890",
        };
        alphabet.chars().cycle().step_by(7).take(groups[2].parse().unwrap()).collect::<String>()
    };
    Regex::new(r"<([mhud])(\d+)>").unwrap().replace_all(example, fill).into_owned()
}

fn find(finder: &Finder, example: &str) -> Vec<Secret> {
    let (path, text) = example.split_once(" | ").unwrap_or(("/app/settings", example));
    finder.find(path.as_ref(), expand(text).as_bytes())
}

#[test]
fn each_rule_finds_its_example() {
    let finder = Finder::default();
    for Rule { name, example, .. } in &Rule::all() {
        let found = find(&finder, example).into_iter().map(|it| (it.rule, it.line));
        assert_eq!(Vec::from_iter(found), [(name.clone(), example.lines().count())], "{example}");
    }
}

#[test]
fn a_secret_is_found_once_however_it_is_written() {
    let finder = Finder::default();
    for text in [
        "token=ghp_<m36>",
        "DB_PASS=<m20>",
        "export PGPASSWORD=<m20>",
        "GPG_PASSPHRASE: <m8>%s<m8>",
        "$EnvVariables | DB_PASSWORD=$<m20>",
        "password: Tr0ub.dor$3",
        "password = 'my.Pa$$w(rd)'",
        "<apiToken>\n  <h32>\n</apiToken>",
        "SECRET_KEY := \"<m300>\"",
        "/root/.aws/credentials | aws_secret_access_key = <m40>",
    ] {
        assert_eq!(find(&finder, text).len(), 1, "{text}");
    }
}

#[test]
fn placeholders_references_and_programs_are_no_secrets() {
    let finder = Finder::default();
    for plain in [
        "password = ${DATABASE_PASSWORD}",
        "password: \"{{ vault_password_2 }}\"",
        "DB_PASS=$DB_PASS_2",
        "$password = $dbPassword2;",
        "GPG_KEY=<h40>",
        "token: changeme-example",
        "api_key: your-api-key-2-here",
        "token_file: /run/secrets/token-1",
        "secret=aaaaaaaaaaaaaaaaaaa1",
        "token = settings.OAUTH2_ACCESS_TOKEN",
        "password = get_password2(user)",
        "PublicKeyToken=<h16>",
        "ghp_xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx",
        "AKIAIOSFODNN7EXAMPLE",
        "postgres://app:${PASSWORD}@db",
        "$EnvVariables | GPG_KEY=<h40>",
        "$EnvVariables | DB_PASSWORD=${PASSWORD}",
        "$EnvVariables | DB_PASSWORD=changeme-example",
        "$EnvVariables | DB_PASSWORD=/run/secrets/db",
        "$EnvVariables | PROXY_BYPASS=localhost",
        "/root/.docker/config.json | {\"auths\": {\"registry.test\": {}}, \"credsStore\": \"pass\"}",
        "/app/.npmrc | //registry.test/:_authToken=${NPM_TOKEN}",
        "/app/notes | machine a login b password opensesame",
    ] {
        assert_eq!(find(&finder, plain), [], "{plain}");
    }
}
