//! The text of a filter: its backslashes, its braces, and the patterns of other tools that it refuses.

use std::{str::Chars, sync::LazyLock};

use regex::RegexSet;

/// The most paths that one filter may stand for, and the most bytes of them all.
const MAX_PATTERNS: usize = 64;
const MAX_BYTES: usize = 2 * super::MAX_LENGTH;
/// A backslash makes these literal.
const SPECIAL: &str = r"\{}[]()<>?$|^%~+,!@ ";
/// Stands in for a literal character while the text is searched for other tools' patterns.
const PLAIN: char = 'x';

/// What looks like a pattern of another kind, with what to write in its place.
const FOREIGN: [(&str, &str); 9] = [
    (r"\?", r"`?`, which is no wildcard here: write `*`, or `\?` for the character itself"),
    (
        r"\[[^/]*\]",
        r"`[…]`, which is no set of characters here: write `{a,b}`, or `\[…\]` for the brackets themselves",
    ),
    // A Java class may be called `Outer$Inner.class`.
    (
        r"[^[:alnum:]]\$|\$($|[^[:alnum:]]|[A-Z_]+\b)",
        r"`$`, but variables are not expanded: write the value or `*`, or `\$` for the character itself",
    ),
    (
        r"%[A-Za-z_]+%",
        r"`%…%`, but variables are not expanded: write the value or `*`, or `\%` for the character itself",
    ),
    (
        r"<[^/]*>",
        r"the placeholder `<…>`: write the name or `*`, or `\<…\>` for the brackets themselves",
    ),
    (r"/~(/|$)", r"`~`, which is not expanded: write the home directory, or `\~` for that name"),
    (r"\|", r"`|`, which is no choice here: write `{a,b}`, or `\|` for the character itself"),
    (
        r"/\^|\.\+|[!@+]\(",
        r"a part of a regular expression or an extended glob: use `*`, `**` and `{a,b}`, or put `\` before a character that is meant as itself",
    ),
    (
        r"(, *| )/[^./]",
        r"a second path: give each path a rule of its own, or put `\` before the comma or the space",
    ),
];

fn foreign_pattern(path: &str) -> Option<&'static str> {
    #[expect(clippy::expect_used, reason = "the expressions are compiled in")]
    static SET: LazyLock<RegexSet> =
        LazyLock::new(|| RegexSet::new(FOREIGN.map(|it| it.0)).expect("valid expressions"));
    Some(FOREIGN.get(SET.matches(path).into_iter().next()?)?.1)
}

/// One of the paths that the braces give.
#[derive(Clone, Default)]
struct Expanded {
    path: String,
    /// The same, with [`PLAIN`] for each character that had a backslash.
    masked: String,
}

impl Expanded {
    fn followed_by(&self, next: &Self) -> Self {
        Self { path: self.path.clone() + &next.path, masked: self.masked.clone() + &next.masked }
    }
}

fn too_many() -> String {
    format!("stands for more than {MAX_PATTERNS} paths, or for more than {MAX_BYTES} bytes of them")
}

fn check_size<'a>(paths: impl Iterator<Item = &'a String>) -> Result<(), String> {
    let (count, bytes) = paths.fold((0, 0), |(count, bytes), path| (count + 1, bytes + path.len()));
    if count > MAX_PATTERNS || bytes > MAX_BYTES { Err(too_many()) } else { Ok(()) }
}

/// Reads up to the end of the text, or inside braces up to the next `,` or `}`, which it gives too.
fn sequence(rest: &mut Chars<'_>, depth: usize) -> Result<(Vec<Expanded>, Option<char>), String> {
    let mut all = vec![Expanded::default()];
    while let Some(next) = rest.next() {
        check_size(all.iter().map(|it| &it.path))?;
        let (literal, masked) = match next {
            ',' | '}' if depth > 0 => return Ok((all, Some(next))),
            '}' => return Err(r"has a `}` with no `{`: write `\}` for the character itself".into()),
            '{' if all.iter().any(|it| it.masked.ends_with('$')) => {
                return Err(format!("has {}", foreign_pattern("/$").unwrap_or_default()));
            }
            '{' => {
                let choices = choices(rest, depth + 1)?;
                if all.len() * choices.len() > MAX_PATTERNS {
                    return Err(too_many());
                }
                let joined =
                    all.iter().flat_map(|it| choices.iter().map(|end| it.followed_by(end)));
                all = joined.collect();
                continue;
            }
            '\\' => match rest.next() {
                Some(escaped) if SPECIAL.contains(escaped) => (escaped, PLAIN),
                Some('*') => return Err(r"has `\*`: write `*`, which matches a star too".into()),
                _ => {
                    return Err(r"has a `\` before a plain character: a filter is no regular expression, and `\\` is the backslash itself".into());
                }
            },
            _ => (next, next),
        };
        for it in &mut all {
            it.path.push(literal);
            it.masked.push(masked);
        }
    }
    Ok((all, None))
}

/// Reads what follows a `{`, up to its `}`.
fn choices(rest: &mut Chars<'_>, depth: usize) -> Result<Vec<Expanded>, String> {
    let mut choices = Vec::new();
    loop {
        if depth.max(choices.len()) > MAX_PATTERNS {
            return Err(too_many());
        }
        // People type `{a, b}`.
        *rest = rest.as_str().trim_start_matches(' ').chars();
        let (mut more, end) = sequence(rest, depth)?;
        for choice in &mut more {
            while choice.masked.ends_with(' ') {
                choice.masked.pop();
                choice.path.pop();
            }
        }
        let is_first = choices.is_empty();
        choices.extend(more);
        match end {
            None => {
                return Err(r"has a `{` with no `}`: write `\{` for the character itself".into());
            }
            Some('}') if is_first => {
                return Err(r"has braces with no comma: list the choices as in `{a,b}`, or write `\{…\}` for the braces themselves".into());
            }
            Some('}') => return Ok(choices),
            Some(_) => {}
        }
    }
}

/// The paths that a filter's braces stand for, without their backslashes. The error continues a
/// sentence that begins with the filter.
pub fn expand(text: &str) -> Result<Vec<String>, String> {
    if !text.contains(|c| SPECIAL.contains(c)) {
        return Ok(vec![text.to_owned()]);
    }
    let (all, _) = sequence(&mut text.chars(), 0)?;
    match all.iter().find_map(|it| foreign_pattern(&it.masked)) {
        Some(cause) => Err(format!("has {cause}")),
        None => Ok(all.into_iter().map(|it| it.path).collect()),
    }
}

/// The same paths with no `**` in them. As a whole name, `**` is no directory or else `*`, which
/// spans slashes. Within a name it is `*`.
pub fn without_double_stars(paths: &[String]) -> Result<Vec<String>, String> {
    let mut all = Vec::new();
    for path in paths {
        if !path.contains("**") {
            all.push(path.clone());
            check_size(all.iter())?;
            continue;
        }
        let mut own = vec![String::new()];
        let mut names = path.split('/').skip(1).peekable();
        while let Some(name) = names.next() {
            let is_last = names.peek().is_none();
            let shorter = if name == "**" { own.clone() } else { Vec::new() };
            own.iter_mut().for_each(|it| it.extend(["/", &single_stars(name)]));
            own.extend(shorter);
            if name == "**" && is_last {
                own.iter_mut().for_each(|it| it.push_str("/*"));
            }
            check_size(all.iter().chain(&own))?;
        }
        all.extend(own);
    }
    Ok(all)
}

pub fn single_stars(text: &str) -> String {
    let mut characters = Vec::from_iter(text.chars());
    characters.dedup_by(|a, b| *a == '*' && *b == '*');
    String::from_iter(characters)
}

pub fn unescape(text: &str) -> String {
    let mut rest = text.chars();
    let next = || rest.next().map(|it| if it == '\\' { rest.next().unwrap_or(it) } else { it });
    std::iter::from_fn(next).collect()
}

/// The text with a backslash before each special character, if any of them would be misread.
pub fn escape(text: &str) -> String {
    if expand(text).is_ok_and(|paths| paths == [text]) {
        return text.to_owned();
    }
    let escaped = |c| SPECIAL.contains(c).then_some('\\').into_iter().chain([c]);
    text.chars().flat_map(escaped).collect()
}
