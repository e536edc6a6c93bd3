//! Tells the few kinds of word that may be shown, such as names and paths, from all others.

use std::sync::LazyLock;

use crate::{mask::NAME, pattern::Pattern};

static PLAIN_NAME: LazyLock<Pattern> = LazyLock::new(|| r"^\w[\w.+-]{0,62}$".to_owned().into());
/// A name directly under the root has no digit or capital, as a password that begins with `/` would.
static PATH: LazyLock<Pattern> = LazyLock::new(|| {
    let part = r"[\w.@*+\x80-\xff-]*";
    format!(r"^(?:/[a-z_.*-]*|(?:~|\.\.?|/{part})(?:/{part})+|\.\.?)$").into()
});
static SECRET_NAME: LazyLock<Pattern> =
    LazyLock::new(|| format!("(?:^|/){NAME}$|(?i:pass)$").into());
/// These say where a secret is.
static PLACE_NAME: LazyLock<Pattern> =
    LazyLock::new(|| r"(?i)(?:file|path|dir|stdin)$".to_owned().into());

/// Whether a part of it is longer than a word, or mixes capitals and digits.
fn looks_made_up(word: &[u8]) -> bool {
    word.split(|byte| !byte.is_ascii_alphanumeric()).any(|run| {
        let is_mixed = run.iter().any(u8::is_ascii_uppercase) && run.iter().any(u8::is_ascii_digit);
        run.len() >= 20 || (run.len() >= 5 && is_mixed)
    })
}

pub fn is_name(word: &[u8]) -> bool {
    PLAIN_NAME.regex().is_match(word) && !looks_made_up(word)
}

/// Whether it begins with `/`, `./`, `../` or `~/`, and looks like a path throughout.
pub fn is_path(word: &[u8]) -> bool {
    PATH.regex().is_match(word) && !looks_made_up(word)
}

/// Whether the value of this option, variable or label is a secret.
pub fn names_secret(name: &[u8]) -> bool {
    SECRET_NAME.regex().is_match(name) && !PLACE_NAME.regex().is_match(name)
}
