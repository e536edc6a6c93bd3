//! The commands in the user's manual: the README, the guide and the reference.

use std::{fs, path::Path};

/// The kinds of block that have no commands. A page with a block of any other kind fails, so that no
/// command is passed over in silence.
const WITHOUT_COMMANDS: [&str; 5] = ["ini", "json", "promql", "text", "yaml"];

pub struct Page {
    /// From the top of the repository.
    pub path: String,
    /// Those of its `sh` and `console` blocks, in order.
    pub examples: Vec<Example>,
    /// Its `yaml` blocks.
    pub yaml: Vec<String>,
    /// What stands in backticks outside the blocks.
    pub inline: Vec<String>,
}

/// One command, which may have several lines.
pub struct Example {
    pub command: String,
    /// The lines under it in a `console` block, or its `# prints:` lines in an `sh` block.
    pub prints: Vec<String>,
}

/// The words that a shell makes of a command. `None` while a quote is open, or its last line is continued.
pub fn shell_words(command: &str) -> Option<Vec<String>> {
    // shlex would take the continuation for an empty word.
    shlex::split(&command.replace("\\\n", ""))
}

/// Splits a block into its commands. In a `console` block, each follows a prompt.
fn examples(lines: &[&str], has_prompts: bool) -> Vec<Example> {
    let mut examples: Vec<Example> = Vec::new();
    for line in lines {
        let (command, printed) = match (has_prompts, line.strip_prefix("$ ")) {
            (true, Some(command)) => (Some(command), None),
            (true, None) => (None, Some(*line)),
            _ if line.is_empty() || line.starts_with('#') => {
                (None, line.strip_prefix("# prints: "))
            }
            _ => (Some(*line), None),
        };
        match examples.last_mut() {
            Some(open) if shell_words(&open.command).is_none() => {
                open.command = format!("{}\n{line}", open.command);
            }
            last if printed.is_some() => {
                let last = last.unwrap_or_else(|| panic!("no command prints `{line}`"));
                last.prints.extend(printed.map(str::to_owned));
            }
            _ => examples
                .extend(command.map(|it| Example { command: it.to_owned(), prints: Vec::new() })),
        }
    }
    examples
}

impl Page {
    pub fn all() -> Vec<Self> {
        let top = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
        let mut paths = vec!["README.md".to_owned()];
        for directory in ["docs/guide", "docs/reference"] {
            let entries = fs::read_dir(top.join(directory)).expect("a directory").flatten();
            paths.extend(entries.map(|it| format!("{directory}/{}", it.file_name().display())));
        }
        paths.sort();
        let read = |path: &String| fs::read_to_string(top.join(path)).expect("a page");
        paths.iter().map(|path| Self::parse(path, &read(path))).collect()
    }

    fn parse(path: &str, text: &str) -> Self {
        let mut page =
            Self { path: path.to_owned(), examples: vec![], yaml: vec![], inline: vec![] };
        let mut prose = String::new();
        let mut lines = text.lines();
        while let Some(line) = lines.next() {
            let Some(kind) = line.trim_start().strip_prefix("```") else {
                prose += &format!("{} ", line.trim());
                continue;
            };
            let indent = line.len() - line.trim_start().len();
            let inside = lines.by_ref().take_while(|line| line.trim() != "```");
            let block = Vec::from_iter(inside.map(|line| line.get(indent..).unwrap_or_default()));
            match kind {
                "sh" | "console" => page.examples.extend(examples(&block, kind == "console")),
                "yaml" => page.yaml.push(block.join("\n")),
                _ => assert!(WITHOUT_COMMANDS.contains(&kind), "{path} has a `{kind}` block"),
            }
        }
        // In a table, a bar is escaped.
        page.inline =
            prose.split('`').skip(1).step_by(2).map(|it| it.replace("\\|", "|")).collect();
        page
    }
}

/// Joins the words with single spaces, and hides the times and ages, which differ in each run.
fn comparable(line: &str) -> String {
    let is_a_time = |word: &str| {
        word.starts_with(|c: char| c.is_ascii_digit())
            && word.ends_with(['s', 'Z'])
            && word.chars().all(|c| c.is_ascii_digit() || "-:.TZms".contains(c))
    };
    let words = line.split_whitespace().map(|word| if is_a_time(word) { "TIME" } else { word });
    Vec::from_iter(words).join(" ")
}

/// Whether a line is as the manual shows it. There, `…` stands for any text.
fn is_like(line: &str, shown: &str) -> bool {
    let Some((start, more)) = shown.split_once('…') else { return line == shown };
    line.strip_prefix(start).is_some_and(|rest| {
        (0..=rest.len()).filter_map(|at| rest.get(at..)).any(|end| is_like(end, more))
    })
}

impl Example {
    /// The first line that the manual shows and that is not printed in its turn. An example may leave
    /// lines out.
    pub fn missing_from(&self, printed: &str) -> Option<&str> {
        let mut printed = printed.lines().map(comparable);
        let shown = self.prints.iter().map(String::as_str).filter(|line| *line != "…");
        shown.into_iter().find(|shown| !printed.any(|line| is_like(&line, &comparable(shown))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_gives_each_command_with_what_it_prints() {
        let text = "Run `a\nb`:\n```sh\n# why\nx \\\n  y  # it's z\n# prints: 1\n\nz '{\n# 2}'\n```\n\
                    \x20 ```console\n  $ w\n  at  5s …\n  end\n  ```\n";
        let page = Page::parse("p.md", text);
        let commands = Vec::from_iter(page.examples.iter().map(|it| &it.command));
        assert_eq!(commands, ["x \\\n  y  # it's z", "z '{\n# 2}'", "w"]);
        assert_eq!(page.inline, ["a b"]);
        let [x, _, w] = &page.examples[..] else { panic!() };
        assert_eq!([x.missing_from("0\n1\n"), x.missing_from("10\n")], [None, Some("1")]);
        assert_eq!(w.missing_from("at 1m7s or so\nmore\nend"), None);
        assert_eq!(w.missing_from("end\nat 7s or so"), Some("end"));
    }

    #[test]
    #[should_panic(expected = "p.md has a `bash` block")]
    fn a_block_of_an_unknown_kind_fails() {
        Page::parse("p.md", "```bash\nx\n```\n");
    }
}
