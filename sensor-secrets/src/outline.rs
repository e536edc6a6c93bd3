//! The outline of a command line: its program, the names of its options, and its paths.
//!
//! No list of the ways to pass a password is complete, so every other value is masked.

use std::sync::LazyLock;

use sensor_text::{multi_call::is_multi_call, text::lossless};

use crate::{
    mask::MASK,
    pattern::Pattern,
    plain::{is_name, is_path, names_secret},
};

/// Their `-c` takes a script.
const SHELLS: &[&str] = &["ash", "bash", "dash", "ksh", "runuser", "sh", "su", "zsh"];
/// A program's name may follow these.
const WRAPPERS: &[&str] = &[
    "command", "do", "elif", "else", "env", "exec", "if", "nice", "nohup", "sudo", "then", "time",
    "until", "while", "xargs",
];
/// Their arguments are data, even those that look like paths.
const PRINTERS: &[&str] = &["echo", "printf"];
/// The short options that take a password or a key in well-known programs.
const PASSWORD_LETTERS: &[u8] = b"PWakpuw";
/// In these programs, no short option takes a password.
const FILE_TOOLS: &[&str] = &[
    "cat", "cp", "cpio", "diff", "du", "grep", "install", "ls", "mkdir", "mktemp", "mount", "mv",
    "rmdir", "rsync", "sort", "tar", "tee", "test", "touch", "wc",
];

/// An option's name with its dashes. After one dash, a long word may be a letter and its value.
static OPTION: LazyLock<Pattern> =
    LazyLock::new(|| r"^(?:--[a-z][A-Za-z0-9_.-]*|-[A-Za-z][A-Za-z_.-]*)$".to_owned().into());
static VARIABLE: LazyLock<Pattern> = LazyLock::new(|| r"^[A-Z][A-Z0-9_]*$".to_owned().into());
/// The next token of a script: what ends a command, a redirection, or a word with its quotes. It does
/// not match a substitution, a comment or an open quote.
static TOKEN: LazyLock<Pattern> = LazyLock::new(|| {
    let word = r#"(?:[^\s;&|<>()`'"\\#]|\\.|'[^']*'|"(?:[^"\\`(]|\\.)*")"#;
    format!(r"(?s)^(?:[ \t]|\\\n)*(?:(&&|\|\||[;&|\n])|(\d?[<>]+(?:&\d)?)|({word}(?:{word}|#)*))")
        .into()
});

fn is_among(word: &[u8], names: &[&str]) -> bool {
    names.iter().any(|name| name.as_bytes() == word)
}

fn file_name(path: &[u8]) -> &[u8] {
    path.rsplit(|byte| *byte == b'/').next().unwrap_or(path)
}

fn split_at_equals(word: &[u8]) -> Option<(&[u8], &[u8])> {
    let (name, rest) = word.split_at_checked(word.iter().position(|byte| *byte == b'=')?)?;
    Some((name, rest.get(1..)?))
}

fn path_or_mask(value: &[u8]) -> String {
    if is_path(value) { lossless(value) } else { MASK.to_owned() }
}

/// `NAME=value`, or `of=/path`. Any other word with a `=` may be a password.
fn assignment(word: &[u8]) -> Option<String> {
    let (name, value) = split_at_equals(word)?;
    // Base64 ends in `=`.
    let is_variable =
        VARIABLE.regex().is_match(name) && value.first().is_some_and(|it| *it != b'=');
    (is_name(name) && (is_variable || is_path(value))).then(|| with_value(name, value))
}

fn with_value(name: &[u8], value: &[u8]) -> String {
    let value = if names_secret(name) { MASK.to_owned() } else { path_or_mask(value) };
    format!("{}={value}", lossless(name))
}

/// What the words so far say of the next.
#[derive(Clone, Copy, Default, PartialEq)]
enum Next {
    #[default]
    Program,
    Any,
    Secret,
    Script,
}

/// One command, which is read word by word.
#[derive(Default)]
struct Command {
    program: Vec<u8>,
    next: Next,
    /// A shell was named, and a `-c` would still be that shell's option.
    has_named_shell: bool,
}

impl Command {
    fn show(&mut self, word: &[u8]) -> String {
        let expected = std::mem::replace(&mut self.next, Next::Any);
        let name = file_name(word);
        // `su` takes a user's name before its options. After a shell's operand, the options are a script's.
        if !word.starts_with(b"-") && !is_among(&self.program, &["runuser", "su"]) {
            self.has_named_shell = is_among(name, SHELLS);
        }
        if expected == Next::Secret || is_among(&self.program, PRINTERS) {
            self.note_option(word);
            MASK.to_owned()
        } else if word.starts_with(b"-") {
            self.note_option(word);
            self.option(word)
        } else if expected == Next::Script {
            script(word)
        } else if let Some(shown) = assignment(word) {
            self.next = expected;
            shown
        } else if expected == Next::Program && (is_name(word) || is_path(word)) {
            self.begin(name);
            lossless(word)
        } else {
            path_or_mask(word)
        }
    }

    fn begin(&mut self, program: &[u8]) {
        let is_wrapper = is_among(program, WRAPPERS) || is_multi_call(program);
        self.next = if is_wrapper { Next::Program } else { Next::Any };
        self.has_named_shell |= is_among(program, SHELLS);
        self.program = program.to_owned();
    }

    fn takes_password(&self, letter: u8) -> bool {
        PASSWORD_LETTERS.contains(&letter) && !is_among(&self.program, FILE_TOOLS)
    }

    /// Notes what an option says of the word after it.
    fn note_option(&mut self, word: &[u8]) {
        self.next = match word {
            [b'-', letters @ .., b'c'] if self.has_named_shell && letters.len() <= 3 => {
                Next::Script
            }
            [b'-', letter] if self.takes_password(*letter) => Next::Secret,
            [b'-', ..] if names_secret(word) => Next::Secret,
            _ => Next::Any,
        };
    }

    fn option(&self, word: &[u8]) -> String {
        let (name, value) = split_at_equals(word).map_or((word, None), |(a, b)| (a, Some(b)));
        let is_option = OPTION.regex().is_match(name);
        let is_whole_name = match name {
            [b'-'] | [b'-', b'-'] => true,
            [b'-', b'-', rest @ ..] => is_option && is_name(rest),
            [b'-', _] | b"-pass" | b"-password" => is_option,
            // `-rf` and `-config=FILE` are shown, and `-psecret` is not.
            [b'-', first, rest @ ..] => {
                is_option && !self.takes_password(*first) && (rest.len() <= 2 || value.is_some())
            }
            _ => false,
        };
        match (value, word) {
            (Some(value), _) if is_whole_name => with_value(name, value),
            (None, _) if is_whole_name => lossless(name),
            (_, [b'-', letter, attached @ ..]) if letter.is_ascii_alphabetic() => {
                let is_secret = self.takes_password(*letter);
                let value = if is_secret { MASK.to_owned() } else { path_or_mask(attached) };
                format!("-{}{value}", char::from(*letter))
            }
            _ => MASK.to_owned(),
        }
    }
}

fn unquoted(word: &[u8]) -> &[u8] {
    match word {
        [b'\'', inner @ .., b'\''] | [b'"', inner @ .., b'"'] => inner,
        _ => word,
    }
}

/// The outline of each command of a shell's script. All is masked from the first syntax that is not
/// understood, such as a here-document.
fn script(mut text: &[u8]) -> String {
    let mut shown = Vec::new();
    let mut command = Command::default();
    let mut is_redirected = false;
    while let Some(groups) = TOKEN.regex().captures(text) {
        let [whole, end, redirection, word] =
            [0, 1, 2, 3].map(|at| groups.get(at).map_or(&[][..], |it| it.as_bytes()));
        if !end.is_empty() {
            shown.push(lossless(end).replace('\n', ";"));
            command = Command::default();
        } else if redirection.ends_with(b"<<") {
            break;
        } else if !redirection.is_empty() {
            shown.push(lossless(redirection));
        } else if is_redirected {
            shown.push(path_or_mask(unquoted(word)));
        } else {
            shown.push(command.show(unquoted(word)));
        }
        is_redirected = redirection.ends_with(b">") || redirection.ends_with(b"<");
        text = text.get(whole.len()..).unwrap_or_default();
    }
    if !text.trim_ascii().is_empty() {
        shown.push(MASK.to_owned());
    }
    shown.join(" ").replace(" ;", ";")
}

/// Arguments, each ended by a NUL, as one line with spaces. `is_interpreter` says that the first
/// argument may be a script, which is then shown however its path looks.
pub fn outline(arguments: &[u8], is_interpreter: bool) -> String {
    let end = arguments.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
    let mut arguments = arguments.get(..end).unwrap_or_default().split(|byte| *byte == 0);
    // A program that sets its title puts its whole command line in the place of its name, and pads it.
    let mut title =
        arguments.next().unwrap_or_default().trim_ascii().split(u8::is_ascii_whitespace);
    let program = title.next().unwrap_or_default();
    let mut command = Command::default();
    command.begin(file_name(program));
    let mut shown = vec![lossless(program)];
    for (at, word) in title.chain(arguments).enumerate() {
        let is_script = is_interpreter
            && at == 0
            && !word.iter().any(u8::is_ascii_whitespace)
            && (word.starts_with(b"/") || (word.contains(&b'.') && is_name(word)));
        let masked = command.show(word);
        shown.push(if is_script { lossless(word) } else { masked });
    }
    shown.join(" ")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// `¦` parts the arguments.
    fn shown(arguments: &str) -> String {
        let is_interpreter = ["sh¦", "python3¦"].iter().any(|it| arguments.starts_with(it));
        outline((arguments.replace('¦', "\0") + "\0").as_bytes(), is_interpreter)
    }

    #[test]
    fn no_ordinary_way_to_pass_a_password_shows_it() {
        for (arguments, expected) in [
            ("sh¦-c¦echo root:PW | chpasswd", "sh -c echo *** | chpasswd"),
            ("sh¦-c¦echo 'PW' | passwd --stdin root", "sh -c echo *** | passwd --stdin ***"),
            ("sh¦-c¦printf '%s\n' \"PW\" > /run/pin", "sh -c printf *** *** > /run/pin"),
            ("sh¦-c¦chpasswd <<EOF\nPW\nEOF", "sh -c chpasswd ***"),
            ("bash¦-c¦sudo -S true <<< PW", "bash -c sudo -S *** ***"),
            (
                "sh¦-ec¦PGPASSWORD=PW psql -U app; ls /a/b",
                "sh -ec PGPASSWORD=*** psql -U ***; ls /a/b",
            ),
            ("sh¦-c¦su -c 'mysql -pPW' app", "sh -c su -c mysql -p*** ***"),
            ("sh¦-c¦x=$(echo PW); true # PW", "sh -c *** ***"),
            ("sh¦-c¦login --secret 'cut; PW", "sh -c login --secret ***"),
            ("docker¦login¦-u¦me¦-p¦PW¦r.test", "docker *** -u *** -p *** ***"),
            ("git¦clone¦https://PW@git.test/a/b", "git *** ***"),
            ("psql¦postgres://app:PW@db/x", "psql ***"),
            ("psql¦-c¦ALTER USER a PASSWORD 'x'; PW", "psql -c ***"),
            ("mysql¦-uroot¦-pPW¦db", "mysql -u*** -p*** ***"),
            ("mysqladmin¦--password=PW", "mysqladmin --password=***"),
            ("redis-cli¦-a¦PW", "redis-cli -a ***"),
            ("sshpass¦-p¦PW¦ssh¦host", "sshpass -p *** *** ***"),
            ("curl¦-u¦me:PW¦-H¦X-Pin: PW¦-d¦pin=x:PW", "curl -u *** -H *** -d ***"),
            ("htpasswd¦-b¦/etc/htpasswd¦me¦x:PW", "htpasswd -b /etc/htpasswd *** ***"),
            ("openssl¦enc¦-k¦PW¦-pass¦pass:PW", "openssl *** -k *** -pass ***"),
            ("keytool¦-storepass¦PW", "keytool -s*** ***"),
            ("java¦-Ddb.password=PW¦-jar¦/app/a.jar", "java -Ddb.password=*** -jar /app/a.jar"),
            ("ldapsearch¦-w¦PW", "ldapsearch -w ***"),
            ("zip¦-P¦PW¦/tmp/a.zip", "zip -P *** /tmp/a.zip"),
            ("7z¦a¦-pPW", "7z *** -p***"),
            ("smbclient¦-U¦me%PW", "smbclient -U ***"),
            ("env¦DB_PASS=PW¦app¦--pin=x:PW", "env DB_PASS=*** app --pin=***"),
            ("python3¦-c¦login('PW')", "python3 -c ***"),
            ("sh¦/app/run¦-c¦pin PW", "sh /app/run -c ***"),
            ("app: worker --token PW  ¦¦", "app: *** --token ***"),
        ] {
            for password in ["hunter", "123456", "Tr0ub4dor", "/etc/ish", "-v", "--dashes", "a=b"] {
                assert_eq!(shown(&arguments.replace("PW", password)), expected, "{password}");
            }
        }
    }

    #[test]
    fn a_bare_password_is_not_taken_for_a_path_an_option_or_a_variable() {
        for password in [
            "/hunter2",
            "/Hunter",
            "/9j/4AAQSkZJRg",
            "/a/b!c",
            "--Hunter2",
            "-4you",
            "QUJD==",
            "a=b",
        ] {
            assert_eq!(shown(&format!("set-pin¦{password}")), "set-pin ***");
            assert_eq!(shown(&format!("set-pin¦--to={password}")), "set-pin --to=***");
        }
    }

    #[test]
    fn programs_options_and_paths_are_kept() {
        for line in [
            "cat¦/run/secrets/token¦/etc/passwd¦./a¦../b¦~/.ssh/id_ed25519¦/etc/X11/a¦-",
            "/bin/rm¦-rf¦--no-preserve-root¦--¦/data",
            "mkdir¦-p¦/data/new",
            "busybox¦cp¦-a¦/a/b¦/c",
            "dd¦if=/dev/zero¦of=/etc/shadow",
            "app¦--password-file¦/run/pin¦-config=/etc/app.conf¦-I/usr/include",
            "python3¦/app/Run2Fast.py¦--verbose",
            "python3¦app.py",
            "sh¦-c¦cat /a/b 2>&1 | tee -a /c/d && exec /app/run < /a/b; exit",
        ] {
            assert_eq!(shown(line), line.replace('¦', " "));
        }
        assert_eq!(outline(b"", false), "");
    }

    proptest! {
        #![proptest_config(testbed::seeded())]

        #[test]
        fn a_quoted_argument_is_masked_whatever_it_has(secret in "[ -&(-~]{0,12}") {
            let line = shown(&format!("sh¦-c¦login -p '{secret}' /a/b"));
            prop_assert_eq!(line.strip_suffix(" /a/b").or(line.strip_suffix(" ***")), Some("sh -c login -p ***"));
        }
    }
}
