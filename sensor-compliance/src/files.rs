//! The secret and setuid scans, as containers and images share them: what is read, the limits, and
//! the items.

use std::{
    collections::{BTreeMap, HashSet},
    io::Read,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use sensor_secrets::{Finder, Secret, VARIABLES, mask::MASK};
use sensor_text::text;

use crate::{Item, Level, progress};

/// Larger files are not searched.
const MAX_FILE: u64 = 256 << 10;
const MAX_READ: u64 = 1 << 30;
const MAX_ENTRIES: usize = 2_000_000;
const MAX_TIME: Duration = Duration::from_secs(180);
const MAX_FINDINGS: usize = 500;
const NOT_TEXT: &[&str] = &[
    "so", "a", "o", "gz", "xz", "zip", "jar", "tar", "png", "jpg", "gif", "pdf", "mo", "pyc",
    "mp3", "mp4",
];

/// The setuid check and the secret check, without results.
pub fn items(prefix: &str, category: &str, kind: &str) -> [Item; 2] {
    let item = |number, title, remediation| {
        Item::new(&format!("{prefix}.4.{number}"), category, kind, title, remediation)
    };
    let setuid = item(
        8,
        "No file is setuid or setgid",
        "Clear the bit when the image is built, unless the program needs it.",
    );
    let secret = item(
        10,
        "No secret lies in a file or a variable",
        "Replace the secret, and pass the new one at run time, as a mounted file.",
    );
    [Item { profile: "Level 2".to_owned(), ..setuid }, secret]
}

/// Why a scan has not seen everything.
#[derive(Debug, thiserror::Error)]
pub enum Incomplete {
    #[error("it stopped at its limit of {MAX_ENTRIES} files")]
    TooManyFiles,
    #[error("it stopped at its limit of {} MiB", MAX_READ >> 20)]
    TooManyBytes,
    #[error("it stopped at its limit of {MAX_FINDINGS} findings")]
    TooManyFindings,
    #[error("it stopped at its limit of {MAX_TIME:?}")]
    TimedOut,
    #[error("{:.200} has too many directories", text::path(.0))]
    TooManyDirectories(PathBuf),
    #[error("{:.200}: {error}", text::path(.path))]
    UnreadableFile { path: PathBuf, error: std::io::Error },
    #[error("the container cannot be read: {0}")]
    UnreadableContainer(std::io::Error),
    #[error("the manifest lists {listed} of the image's {expected} layers")]
    UnlistedLayers { listed: usize, expected: usize },
    #[error("layer {number} cannot be read: {error:#}")]
    UnreadableLayer { number: usize, error: anyhow::Error },
}

pub struct Scan<'a> {
    finder: &'a Finder,
    /// How long the scan has taken.
    elapsed: Box<dyn Fn() -> Duration + 'a>,
    read: u64,
    entries: usize,
    pub privileged: BTreeMap<PathBuf, u32>,
    /// Each with its place, and a remark.
    pub secrets: Vec<(PathBuf, Secret, String)>,
    pub incomplete: Option<Incomplete>,
}

impl<'a> Scan<'a> {
    pub fn new(finder: &'a Finder) -> Self {
        Self::leaving_out(finder, Duration::default)
    }

    /// The time that `waited` counts, such as a download's, does not count against the scan's limit.
    pub fn leaving_out(finder: &'a Finder, waited: impl Fn() -> Duration + 'a) -> Self {
        let began = Instant::now();
        let waited_before = waited();
        Self {
            finder,
            elapsed: Box::new(move || began.elapsed().saturating_sub(waited() - waited_before)),
            read: 0,
            entries: 0,
            privileged: BTreeMap::new(),
            secrets: Vec::new(),
            incomplete: None,
        }
    }

    /// Counts an entry. False once a limit is reached.
    pub fn count_entry(&mut self) -> bool {
        self.entries += 1;
        progress::FILES.add(1);
        let limit = if self.entries > MAX_ENTRIES {
            Incomplete::TooManyFiles
        } else if self.read > MAX_READ {
            Incomplete::TooManyBytes
        } else if self.secrets.len() + self.privileged.len() >= MAX_FINDINGS {
            Incomplete::TooManyFindings
        } else if (self.elapsed)() > MAX_TIME {
            Incomplete::TimedOut
        } else {
            return true;
        };
        self.incomplete = Some(limit);
        false
    }

    pub fn note_mode(&mut self, path: &Path, mode: u32) {
        if mode & 0o6000 != 0 {
            self.privileged.insert(path.to_owned(), mode);
        }
    }

    pub fn wants(path: &Path, size: u64) -> bool {
        (1..=MAX_FILE).contains(&size)
            && !path
                .extension()
                .is_some_and(|extension| NOT_TEXT.iter().any(|known| extension == *known))
    }

    pub fn search_file(
        &mut self,
        path: &Path,
        file: impl Read,
        remark: &str,
    ) -> std::io::Result<()> {
        let mut file = file.take(MAX_FILE);
        let mut text = Vec::new();
        file.by_ref().take(512).read_to_end(&mut text)?;
        if !text.contains(&0) {
            file.read_to_end(&mut text)?;
            self.search(path, &text, remark);
        }
        self.read += text.len() as u64;
        progress::BYTES.add(text.len());
        Ok(())
    }

    /// Searches each variable separately, because the loose rules skip long texts. The position of
    /// a variable in the list is reported as its line.
    pub fn search_variables<'v>(&mut self, variables: impl IntoIterator<Item = &'v [u8]>) {
        let mut seen = HashSet::new();
        for (variable, line) in
            variables.into_iter().filter(|variable| seen.insert(*variable)).zip(1..)
        {
            if let Some(secret) = self.finder.find(VARIABLES.as_ref(), variable).into_iter().next()
                && self.count_entry()
            {
                self.secrets.push((VARIABLES.into(), Secret { line, ..secret }, String::new()));
            }
        }
    }

    pub fn search(&mut self, place: &Path, text: &[u8], remark: &str) {
        self.secrets.extend(
            self.finder
                .find(place, text)
                .into_iter()
                .map(|secret| (place.to_owned(), secret, remark.to_owned())),
        );
    }

    /// One item for each finding. A check with none passes only if the scan saw everything.
    pub fn into_items(self, [setuid, secret]: [Item; 2]) -> Vec<Item> {
        let finding = |check: &Item, path: &Path, message, evidence| Item {
            location: Some(text::path(path)),
            evidence: Some(evidence),
            ..check.with(Level::Warn, vec![message])
        };
        let privileged = self.privileged.iter().map(|(path, mode)| {
            let bits = match mode & 0o6000 {
                0o6000 => "setuid and setgid",
                0o4000 => "setuid",
                _ => "setgid",
            };
            finding(&setuid, path, format!("{} is {bits}", text::path(path)), mode_string(*mode))
        });
        let secrets = self.secrets.iter().map(|(path, Secret { rule, line }, remark)| {
            finding(
                &secret,
                path,
                format!("{rule} in {}, line {line}{remark}", text::path(path)),
                MASK.to_owned(),
            )
        });
        let mut items = Vec::new();
        for (check, found) in
            [(&setuid, privileged.collect::<Vec<_>>()), (&secret, secrets.collect())]
        {
            match &self.incomplete {
                Some(why) => items
                    .push(check.with(Level::Error, vec![format!("the scan is incomplete: {why}")])),
                None if found.is_empty() => items.push(check.with(Level::Pass, Vec::new())),
                None => {}
            }
            items.extend(found);
        }
        items
    }
}

/// As `ls -l` shows a mode.
fn mode_string(mode: u32) -> String {
    let class = |shift: u32, special: u32, [alone, with_execute]: [char; 2]| {
        let bit = |bit: u32, letter| if mode >> shift & bit != 0 { letter } else { '-' };
        let execute = match (mode & special != 0, mode >> shift & 1 != 0) {
            (true, true) => with_execute,
            (true, false) => alone,
            (false, _) => bit(1, 'x'),
        };
        [bit(4, 'r'), bit(2, 'w'), execute]
    };
    let kind = if mode & libc::S_IFMT == libc::S_IFDIR { 'd' } else { '-' };
    let classes =
        [class(6, 0o4000, ['S', 's']), class(3, 0o2000, ['S', 's']), class(0, 0o1000, ['T', 't'])];
    [kind].iter().chain(classes.as_flattened()).collect()
}
