//! Hides the secrets in text that leaves the node: command lines, and the lines of a diff.
//!
//! A scan wants few false alarms, but here a secret that is missed costs more. So all that the scanner's
//! rules match is masked, and so is all that the wider patterns here match.

use std::{ops::Range, path::Path, sync::LazyLock};

use sensor_text::text::lossless;

use crate::{finder::Finder, pattern::Pattern};

pub const MASK: &str = "***";
/// Words in the name of an option, variable or header whose value is secret.
const NAME: &str = r"(?i:[\w.-]*(?:passw(?:or)?d|passphrase|pwd|secret|token|credential|authorization|(?:api|access|private)[_-]?key)[\w.-]*|(?:[\w.-]*[_.-])?(?:pass|auth|key))";
/// A quoted or a bare value. The quote may be unclosed, as long arguments are cut.
const VALUE: &str = r#"(?:"[^"\x00]*"?|'[^'\x00]*'?|[^\s\x00&;]+)"#;

/// The first group of each is the secret. In a command line, NULs separate the arguments, and an argument
/// may be a script with command lines of its own.
static EVERYWHERE: LazyLock<[Pattern; 10]> = LazyLock::new(|| {
    [
        format!(r"\x00--{NAME}=([^\x00]+)"),
        format!(r"\x00--?{NAME}\x00([^\x00-][^\x00]*)"),
        format!(r#"(?:^|[^\w./-])-*{NAME}["']?(?:=|: ?)(?i:(?:bearer|basic|token) )?({VALUE})"#),
        format!(r"\s--?{NAME} +({VALUE})"),
        r"(?i)(?:^|[^\w/])password[ \t]+([^\s\x00=:][^\s\x00]*)".to_owned(),
        r"://[^/\s\x00:@]*:([^/\s\x00]+)@".to_owned(),
        r"[\s\x00](?:-u|--user)[\s\x00=]?[^\s\x00:]+:([^\s\x00]+)".to_owned(),
        r"(?s)-----BEGIN [A-Z ]*PRIVATE KEY(?: BLOCK)?-----([^\x00]*?)(?:-----END|\x00|\z)".to_owned(),
        // Password hashes, JWTs, and the tokens of GitHub, GitLab, Slack and AWS, even if they are cut.
        r"(\$(?:\d\w?|y|apr1|argon2\w*)\$[^\s\x00:]+|\{SHA\}[^\s\x00]+|\b(?:eyJ[\w-]{8,}\.[\w.-]*|gh[pousr]_\w{16,}|glpat-[\w-]{16,}|xox[abprs]-[\w-]{8,}|A[KS]IA[0-9A-Z]{16}))".to_owned(),
        // A long run that looks encoded.
        r"(?:^|[^\w/.-])([A-Za-z0-9+][A-Za-z0-9+/]{31,}=*)".to_owned(),
    ]
    .map(Pattern::from)
});

/// These look for an option up to the end of its command. They are tried a second time, when a `;` in
/// another secret is gone.
static OPTIONS: LazyLock<[Pattern; 2]> = LazyLock::new(|| {
    [
        r"(?:mysql|mariadb)[^;|&]*?[\s\x00]-p([^\s\x00]+)".to_owned(),
        r"(?:sshpass[\s\x00]+-p|redis-cli[^;|&]*?[\s\x00]-a)[\s\x00]*([^\s\x00]+)".to_owned(),
    ]
    .map(Pattern::from)
});

/// In a file, a value runs to the end of its line. In a script, that would hide the next command too.
static IN_FILES: LazyLock<[Pattern; 3]> = LazyLock::new(|| {
    [
        // The first also takes the lines of a YAML block.
        format!(r#"(?m)(?:^|[^\w./-])-*{NAME}["']?[ \t]*[:=>][ \t]*([|>][+-]?(?:\n[ \t]+[^\n]*)+|[^\n]+)"#),
        format!(r#"(?m)^[ \t#;]*(?:\w+[ \t]+)?(?:{NAME}|\w*pass|\w*auth)[ \t]+([^\s=:][^\n]*)"#),
        // As in `etcdctl put /db/password VALUE`. In a command line, such a path is mostly a guarded file.
        r"(?i)/password[ \t]+([^\s=:]\S*)".to_owned(),
    ]
    .map(Pattern::from)
});

static SCANNER: LazyLock<Finder> = LazyLock::new(Finder::default);

fn matches<'a>(patterns: &'a [Pattern], text: &'a [u8]) -> impl Iterator<Item = Range<usize>> {
    let found = patterns.iter().flat_map(|pattern| pattern.regex().captures_iter(text));
    found.filter_map(|it| Some(it.get(1)?.range()))
}

/// Puts one mask in the place of each run of secret bytes. A `separator` always stays.
fn replace(text: &[u8], secrets: impl Iterator<Item = Range<usize>>, separator: u8) -> Vec<u8> {
    let mut is_secret = vec![false; text.len()];
    for range in secrets {
        is_secret.get_mut(range).unwrap_or_default().fill(true);
    }
    let mut shown = Vec::with_capacity(text.len());
    let mut was_masked = false;
    for (&byte, is_secret) in text.iter().zip(is_secret) {
        let is_masked = is_secret && byte != separator;
        if !is_masked {
            shown.push(byte);
        } else if !was_masked {
            shown.extend(MASK.as_bytes());
        }
        was_masked = is_masked;
    }
    shown
}

fn masked(text: &[u8], secrets: impl Iterator<Item = Range<usize>>, separator: u8) -> Vec<u8> {
    let text = replace(text, secrets.chain(matches(&*OPTIONS, text)), separator);
    replace(&text, matches(&*OPTIONS, &text), separator)
}

/// Arguments, each ended by a NUL, as one line with spaces and without secrets.
pub fn command_line(arguments: &[u8]) -> String {
    let as_lines = Vec::from_iter(arguments.iter().map(|it| if *it == 0 { b'\n' } else { *it }));
    let secrets = matches(&*EVERYWHERE, arguments).chain(SCANNER.ranges(Path::new(""), &as_lines));
    lossless(&masked(arguments, secrets, 0)).trim_end_matches('\0').replace('\0', " ")
}

/// A file's lines, without secrets. The whole text is searched, as a key has many lines.
pub fn lines(path: &Path, text: &str) -> Vec<String> {
    let text = text.as_bytes();
    let secrets = matches(&*EVERYWHERE, text).chain(matches(&*IN_FILES, text));
    let shown = masked(text, secrets.chain(SCANNER.ranges(path, text)), b'\n');
    String::from_utf8_lossy(&shown).split('\n').map(str::to_owned).collect()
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
            ("mysql|--ssl-key=a&b|-pabc", "mysql --ssl-key=*** -p***"),
            ("sh|-c|cat /db/password > /tmp/x", "sh -c cat /db/password > /tmp/x"),
            ("app|eyJhbGciOiJub25lIn0.e30.", "app ***"),
        ] {
            assert_eq!(command_line((arguments.replace('|', "\0") + "\0").as_bytes()), expected);
        }
    }

    #[test]
    fn what_is_masked_in_a_diff_is_masked_in_a_command_line_and_the_reverse() {
        let key = format!("-----BEGIN {0}-----\nHUNT2\n-----END {0}-----", "PRIVATE KEY");
        let by_the_scanner = format!("{}_live_HUNT2aB3dE5gH7jK9mN1pQ2rS", "sk");
        for text in [
            "usermod -p $6$salt$HUNT2 root",
            "echo machine db login me password HUNT2",
            "echo HUNT2aGVsbG8gd29ybGQgaGVsbG8gd29ybGQ=",
            "mysql -uroot -pHUNT2 db",
            "sshpass -p HUNT2 ssh host",
            "curl -u me:HUNT2 host",
            &key,
            &by_the_scanner,
        ] {
            let in_file = lines("/start.sh".as_ref(), text).concat();
            let in_command = command_line(format!("sh\0-c\0{text}\0next\0").as_bytes());
            for shown in [&in_file, &in_command] {
                assert!(!shown.contains("HUNT") && shown.contains(MASK), "{shown}");
            }
            assert!(in_command.ends_with(" next"), "{in_command}");
        }
    }
}
