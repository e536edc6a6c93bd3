//! The filter grammar: absolute paths with `*`, and with a shell's `**` and `{a,b}`.

mod pattern;
mod syntax;

use std::{fmt, path::Path};

use sensor_text::paths::clean;
use serde::{Serialize, Serializer};

pub use self::pattern::{Pattern, names_may_overlap};

const MAX_LENGTH: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Filter {
    /// As the user wrote it, cleaned.
    text: String,
    canonical: String,
    /// It ends in `**`, or in `**` and a pattern of names. `canonical` and `patterns` leave that `**` out,
    /// and its rule is recursive.
    is_deep: bool,
    /// A file matches if it matches any of these.
    patterns: Vec<Pattern>,
}

/// `/lib/*` for `/lib/`.
fn with_last_name(text: &str) -> String {
    format!("{text}{}", if text.ends_with('/') { "*" } else { "" })
}

/// The filter without the `**` that makes it recursive, if it has one.
fn without_depth(text: &str) -> Option<String> {
    let (directory, name) = text.rsplit_once('/')?;
    let (mut directory, name) = match directory.strip_suffix("/**") {
        _ if name == "**" => (directory, "*"),
        Some(above) if name.contains('*') => (above, name),
        _ => return None,
    };
    while let Some(above) = directory.strip_suffix("/**") {
        directory = above;
    }
    Some(format!("{directory}/{name}"))
}

impl Filter {
    pub fn parse(written: &str) -> Result<Self, String> {
        let written = written.trim();
        let refuse =
            |cause: &str| format!("the filter `{}` {cause}", sensor_text::text::visible(written));
        if written.len() > MAX_LENGTH {
            return Err(format!("the filter is longer than {MAX_LENGTH} bytes"));
        } else if written.is_empty() {
            return Err("the filter is empty".to_owned());
        } else if !written.starts_with('/') {
            return Err(refuse("is not an absolute path: begin it with `/`"));
        } else if written.contains('\0') {
            return Err(refuse("holds a NUL, which no path can"));
        }
        // Braces may contain slashes, so a filter with choices is cleaned only after they are made.
        let has_choices = syntax::expand(written).map_err(|cause| refuse(&cause))?.len() > 1;
        let mut text = if has_choices { written.to_owned() } else { clean(written) };
        if text.is_empty() {
            return Err(refuse("is the root: write `/*` if you mean its files"));
        } else if written.ends_with('/') && !has_choices {
            text.push('/');
        } else if text.ends_with(char::is_whitespace) {
            // Once it is stored, that could not be told from a stray one.
            return Err(refuse("names a file that ends in a space: end it with `*`"));
        }
        let whole = with_last_name(&text);
        let shallow = if has_choices && text.rsplit('/').next().is_some_and(is_inside_choices) {
            None
        } else {
            without_depth(&whole)
        };
        let is_deep = shallow.is_some();
        let canonical = shallow.unwrap_or(whole);
        let paths = syntax::expand(&canonical).map_err(|cause| refuse(&cause))?;
        let paths = Vec::from_iter(paths.iter().map(|path| clean(&with_last_name(path))));
        if paths.iter().any(String::is_empty) {
            return Err(refuse("is the root: write `/*` if you mean its files"));
        }
        let paths = syntax::without_double_stars(&paths).map_err(|cause| refuse(&cause))?;
        let patterns = paths.iter().map(|path| Pattern::new(path)).collect();
        Ok(Self { text, canonical, is_deep, patterns })
    }

    /// The text of a filter in which only `*` is special. Every other character stands for itself.
    pub fn escape(text: &str) -> String {
        syntax::escape(text)
    }

    /// The text with `*` for each `**`, which is what NeuVector means by that.
    pub fn with_single_stars(text: &str) -> String {
        syntax::single_stars(text)
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// One spelling for filters that mean the same, such as `/lib/` and `/lib/*`. It does not say whether
    /// the filter [`is_deep`](Self::is_deep).
    pub fn canonical(&self) -> &str {
        &self.canonical
    }

    /// What rule numbers and learned entries know it by. They outlive releases, so this must never change.
    pub fn key(&self) -> String {
        Self::key_of(&syntax::unescape(&self.text))
    }

    /// The [`key`](Self::key) that a person means by this text.
    pub fn key_of(text: &str) -> String {
        syntax::single_stars(&clean(&with_last_name(text.trim())))
    }

    /// Whether its own text makes it cover every depth.
    pub fn is_deep(&self) -> bool {
        self.is_deep
    }

    /// Whether it names whole files or directories, and no pattern of names such as `*.conf`.
    pub fn is_whole_directory(&self) -> bool {
        self.patterns.iter().all(Pattern::is_whole_directory)
    }

    pub fn patterns(&self) -> &[Pattern] {
        &self.patterns
    }

    /// Why some of the files that it names can never be guarded, if its text shows that.
    pub fn why_never_guarded(&self) -> Option<String> {
        let cause = self.patterns.iter().find_map(Pattern::why_never_guarded)?;
        let part = if self.patterns.len() > 1 { "a part of " } else { "" };
        Some(format!(
            "{part}the filter `{}` can never be guarded: {cause}",
            self.text.escape_debug()
        ))
    }

    /// Greater for the more specific. A filter with choices is as specific as the widest of them.
    pub fn specificity(&self) -> usize {
        self.patterns.iter().map(Pattern::specificity).min().unwrap_or_default()
    }

    pub fn matches(&self, path: &Path, recursive: bool) -> bool {
        self.patterns.iter().any(|pattern| pattern.matches(path, recursive))
    }
}

/// Whether the text after a filter's last slash has a brace, so that its choices may end differently.
fn is_inside_choices(name: &str) -> bool {
    let before_wildcard = name.split('*').next().unwrap_or(name);
    before_wildcard.contains('{') || name.matches('}').count() > name.matches('{').count()
}

impl fmt::Display for Filter {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.text)
    }
}

impl Serialize for Filter {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(&self.text)
    }
}
