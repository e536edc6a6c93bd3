//! Hides the secrets in text that leaves the node: whole command lines, the lines of a diff, and labels.
//!
//! A scan wants few false alarms, but here a secret that is missed costs more. So all that the scanner's
//! rules match is masked, and so is all that the wider patterns here match.

use std::{ops::Range, path::Path, sync::LazyLock};

use sensor_text::text::lossless;

use crate::{finder::Finder, pattern::Pattern, plain};

pub const MASK: &str = "***";
/// Words in the name of an option, variable or header whose value is secret.
pub(crate) const NAME: &str = r"(?i:[\w.-]*(?:passw(?:or)?d|passphrase|pwd|secret|token|credential|authorization|(?:api|access|private)[_-]?key)[\w.-]*|(?:[\w.-]*[_.-])?(?:pass|pw|auth|key))";
/// A quoted or a bare value. The quote may be unclosed, as long arguments are cut.
const VALUE: &str = r#"(?:"[^"\x00]*"?|'[^'\x00]*'?|[^\s\x00&;]+)"#;
/// The rest of a line, or the lines of a YAML block.
const REST: &str = r"[|>][+-]?(?:\r?\n[ \t]+[^\n]*)+|[^\n]+";

/// What stands before the host in a URL. A token may take the place of the user.
static LOGIN: LazyLock<[Pattern; 1]> =
    LazyLock::new(|| [r"://(?:[^/\s\x00:@]*:)?([^/\s\x00]+)@".to_owned().into()]);

/// The first group of each is the secret. In a command line, NULs separate the arguments, and an argument
/// may be a script with command lines of its own.
static EVERYWHERE: LazyLock<[Pattern; 10]> = LazyLock::new(|| {
    [
        format!(r"\x00--{NAME}=([^\x00]+)"),
        format!(r"\x00--?{NAME}\x00([^\x00-][^\x00]*)"),
        format!(r#"(?:^|[^\w./-])-*{NAME}["']?(?:=|: ?)(?i:(?:bearer|basic|token) )?({VALUE})"#),
        format!(r"\s--?{NAME} +({VALUE})"),
        r"(?i)(?:^|[^\w/])password[ \t]+([^\s\x00=:][^\s\x00]*)".to_owned(),
        r#"[\s"'][\w.-]+:([^\s\x00|]+)[ \t]*\|[ \t]*(?:sudo )?chpasswd"#.to_owned(),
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
        r"(?:sshpass[\s\x00]+-p|\blogin[\s\x00](?:[^;|&\n]*?[\s\x00])?-p|redis-cli[^;|&]*?[\s\x00]-a)[\s\x00]*([^\s\x00]+)".to_owned(),
    ]
    .map(Pattern::from)
});

/// In a file, a value runs to the end of its line. In a script, that would hide the next command too.
static IN_FILES: LazyLock<[Pattern; 5]> = LazyLock::new(|| {
    let name = format!(r#"(?i:name|key)["']?[ \t]*[:=>][ \t]*["']?{NAME}["']?"#);
    let value = r#"["'<]?(?i:value)["']?[ \t]*[:=>][ \t]*"#;
    // A few other keys and comments of the same entry may stand between the two.
    let between = r#"(?:</\w+>)?(?:[ \t]*#[^\n]*)?(?:[\s,]*\n[ \t]*[\w"\#][^\n]*){0,3}?[\s,]*"#;
    [
        // As in a pod's `env`, in either order.
        format!("{name}{between}{value}({REST})"),
        format!(r#"{value}([^\n]+?)[\s,]+["']?{name}(?:[^\w.-]|$)"#),
        format!(r#"(?m)(?:^|[^\w./-])-*{NAME}["']?[ \t]*[:=>][ \t]*({REST})"#),
        format!(r#"(?m)^[ \t#;]*(?:\w+[ \t]+)?(?:{NAME}|\w*pass|\w*auth)[ \t]+([^\s=:][^\n]*)"#),
        // As in `etcdctl put /db/password VALUE`. In a command line, such a path is mostly a guarded file.
        r"(?i)/password[ \t]+([^\s=:]\S*)".to_owned(),
    ]
    .map(Pattern::from)
});

static SWITCH: LazyLock<Pattern> =
    LazyLock::new(|| r"^(?i:yes|no|on|off|true|false)[;,]?\s*$".to_owned().into());
/// In these directives of nginx, "pass" means to hand a request on.
static PASSING_ON: LazyLock<Pattern> = LazyLock::new(|| {
    r"^[ \t#]*(?:(?:fastcgi|grpc|memcached|proxy|scgi|uwsgi)_pass|\w*bypass)[ \t]+$"
        .to_owned()
        .into()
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
    let secrets = secrets.chain(matches(&*LOGIN, text)).chain(matches(&*OPTIONS, text));
    let text = replace(text, secrets, separator);
    replace(&text, matches(&*OPTIONS, &text), separator)
}

/// Arguments, each ended by a NUL, as one line with spaces and without the secrets that patterns find.
pub fn command_line(arguments: &[u8]) -> String {
    let as_lines = Vec::from_iter(arguments.iter().map(|it| if *it == 0 { b'\n' } else { *it }));
    let secrets = matches(&*EVERYWHERE, arguments).chain(SCANNER.ranges(Path::new(""), &as_lines));
    lossless(&masked(arguments, secrets, 0)).trim_end_matches('\0').replace('\0', " ")
}

/// Whether a value that was found by its name is a switch or an address.
fn is_harmless(text: &[u8], value: &Range<usize>) -> bool {
    let before = text.get(..value.start).unwrap_or_default();
    let start_of_line = before.rsplit(|byte| *byte == b'\n').next().unwrap_or_default();
    SWITCH.regex().is_match(text.get(value.clone()).unwrap_or_default())
        || PASSING_ON.regex().is_match(start_of_line)
}

/// A file's lines, without secrets. The whole text is searched, as a key has many lines.
pub fn lines(path: &Path, text: &str) -> Vec<String> {
    let text = text.as_bytes();
    let secrets = matches(&*EVERYWHERE, text).chain(matches(&*IN_FILES, text));
    let secrets = secrets.filter(|value| !is_harmless(text, value));
    let shown = masked(text, secrets.chain(SCANNER.ranges(path, text)), b'\n');
    String::from_utf8_lossy(&shown).split('\n').map(str::to_owned).collect()
}

/// A label's value, if it is a plain name or a path, and its key names no secret.
pub fn label<'a>(key: &str, value: &'a str) -> &'a str {
    let bytes = value.as_bytes();
    let is_plain = bytes.is_empty() || plain::is_name(bytes) || plain::is_path(bytes);
    let is_secret =
        plain::names_secret(key.as_bytes()) || !SCANNER.ranges(Path::new(""), bytes).is_empty();
    if is_plain && !is_secret { value } else { MASK }
}

/// A text without the logins in its URLs.
pub fn logins(text: String) -> String {
    if !text.contains('@') {
        return text;
    }
    let shown = replace(text.as_bytes(), matches(&*LOGIN, text.as_bytes()), b'\n');
    String::from_utf8_lossy(&shown).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_is_shown_only_if_it_is_plain() {
        for (key, value) in [
            ("app.kubernetes.io/name", "web-1"),
            ("version", "1.2.3"),
            ("dir", "/srv/a"),
            ("a", ""),
        ] {
            assert_eq!(label(key, value), value);
        }
        for (key, value) in [
            ("db.password", "hunter"),
            ("dbpass", "hunter"),
            ("example.test/api-key", "hunter"),
            ("traefik.http.middlewares.a.basicauth.users", "me:$apr1$salt$hash"),
            ("backup.url", "postgres://app:hunter@db/x"),
            ("job.command", "mysqldump -phunter"),
            ("build", "aB3dE5gH7jK9"),
        ] {
            assert_eq!(label(key, value), MASK, "{key}");
        }
    }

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
            "git clone https://HUNT2@git.test/a",
            "echo root:HUNT2 | chpasswd",
            "docker login -u me -p HUNT2",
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
