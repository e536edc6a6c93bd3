//! Hides the password- and token-like values of a command line.

use std::sync::LazyLock;

use regex::bytes::{Regex, RegexBuilder};

const MASK: &str = "***";
/// Words in the name of an option, variable or header whose value is secret.
pub const NAME: &str = r"(?i:[\w.-]*(?:passw(?:or)?d|passphrase|pwd|secret|token|credential|authorization|(?:api|access|private)[_-]?key)[\w.-]*|(?:[\w.-]*[_.-])?(?:pass|auth|key))";
/// A quoted or a bare value. The quote may be unclosed, as long arguments are cut.
const VALUE: &str = r#"(?:"[^"\x00]*"?|'[^'\x00]*'?|[^\s\x00&;]+)"#;

/// Each matches a secret, after a first group that is kept. Arguments are separated by NULs, and may
/// be scripts that hold whole command lines.
static SECRETS: LazyLock<Vec<Regex>> = LazyLock::new(|| {
    [
        format!(r"(\x00--{NAME}=)[^\x00]+"),
        format!(r"(\x00--?{NAME}\x00)[^\x00-][^\x00]*"),
        format!(r#"((?:^|[^\w./-])-*{NAME}["']?(?:=|: ?)(?i:(?:bearer|basic|token) )?){VALUE}"#),
        format!(r"(\s--?{NAME} +){VALUE}"),
        r"(://[^/\s\x00:@]*:)[^/\s\x00]+(@)".to_owned(),
        r"([\s\x00](?:-u|--user)[\s\x00=]?[^\s\x00:]+:)[^\s\x00]+".to_owned(),
        r"((?:mysql|mariadb)[^;|&]*?[\s\x00]-p)[^\s\x00]+".to_owned(),
        r"((?:sshpass[\s\x00]+-p|redis-cli[^;|&]*?[\s\x00]-a)[\s\x00]*)[^\s\x00]+".to_owned(),
        // Tokens that announce themselves: JWTs, and those of GitHub, GitLab, Slack and AWS.
        r"(\b)(?:eyJ[\w-]{8,}\.[\w.-]*|gh[pousr]_\w{16,}|glpat-[\w-]{16,}|xox[abprs]-[\w-]{8,}|A[KS]IA[0-9A-Z]{16})".to_owned(),
    ]
    .iter()
    .map(|pattern| RegexBuilder::new(pattern).unicode(false).build().expect("a valid expression"))
    .collect()
});

/// Arguments, each ended by a NUL, as one line with spaces and without secrets.
pub fn command_line(arguments: &[u8]) -> String {
    let masked = SECRETS.iter().fold(arguments.to_owned(), |line, secret| {
        secret.replace_all(&line, format!("${{1}}{MASK}${{2}}").as_bytes()).into_owned()
    });
    sensor_text::text::lossless(&masked).trim_end_matches('\0').replace('\0', " ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_are_masked_and_the_rest_is_kept() {
        for (arguments, expected) in [
            ("cat|/run/secrets/token|/etc/passwd", "cat /run/secrets/token /etc/passwd"),
            ("ls|-p|--keyboard=us|--token|-v", "ls -p --keyboard=us --token -v"),
            ("app|--password=a b;c|-v", "app --password=*** -v"),
            ("app|--api-key|a b|file", "app --api-key *** file"),
            (
                "env|DB_PASS=abc|AWS_SECRET_ACCESS_KEY=def|app",
                "env DB_PASS=*** AWS_SECRET_ACCESS_KEY=*** app",
            ),
            ("sh|-c|TOKEN='a b' app --secret x; ls", "sh -c TOKEN=*** app --secret ***; ls"),
            (
                "curl|-H|Authorization: Bearer abc|-u|me:abc",
                "curl -H Authorization: Bearer *** -u me:***",
            ),
            (
                "curl|https://me:a@b@db/x?token=abc&page=2",
                "curl https://me:***@db/x?token=***&page=2",
            ),
            (r#"app|{"password": "a b"}"#, r#"app {"password": ***}"#),
            ("mysql|-uroot|-pabc|db", "mysql -uroot -p*** db"),
            ("app|eyJhbGciOiJub25lIn0.e30.", "app ***"),
        ] {
            assert_eq!(command_line((arguments.replace('|', "\0") + "\0").as_bytes()), expected);
        }
    }
}
