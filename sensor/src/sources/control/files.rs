//! Reads the policy from a file or a directory, and notices when it changes.

use std::{
    fs::{self, File},
    io::{self, Read as _},
    os::unix::fs::MetadataExt as _,
    path::{Path, PathBuf},
};

use sensor_policy::{MAX_BYTES, Origin, Parsed, Problems, Source};

const EXTENSIONS: [&str; 3] = ["yaml", "yml", "json"];

/// The file itself, or the directory's policy files by name. Hidden ones are editors' and the
/// kubelet's.
fn list(path: &Path) -> io::Result<Vec<PathBuf>> {
    if !fs::metadata(path)?.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let is_policy = |file: &PathBuf| {
        let extension = file.extension().unwrap_or_default();
        EXTENSIONS.iter().any(|known| extension.eq_ignore_ascii_case(known))
            && !file.file_name().unwrap_or_default().as_encoded_bytes().starts_with(b".")
    };
    let mut files =
        fs::read_dir(path)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    files.retain(is_policy);
    files.sort();
    Ok(files)
}

pub fn load(path: &Path) -> Result<Parsed, Problems> {
    let files = list(path).map_err(|error| Problems::in_file(path.display(), error))?;
    if files.is_empty() {
        return Err(Problems::in_file(
            path.display(),
            "the directory holds no .yaml, .yml or .json file",
        ));
    }
    let read = |file: &PathBuf| {
        let mut bytes = Vec::new();
        let read = File::open(file)
            .and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes));
        read.map_err(|error| Problems::in_file(file.display(), error))?;
        Ok(Source { name: file.display().to_string(), bytes })
    };
    sensor_policy::parse(&files.iter().map(read).collect::<Result<Vec<_>, _>>()?, Origin::File)
}

/// Changes whenever a policy file does, or a symlink on the way to one.
#[derive(Clone, PartialEq, Eq)]
pub struct Signature(Vec<(PathBuf, Option<[i64; 4]>)>);

impl Signature {
    pub fn of(path: &Path) -> Self {
        let sign = |file: PathBuf| {
            let stat = fs::metadata(&file).ok().filter(|stat| stat.is_file());
            (
                file,
                stat.map(|stat| {
                    [stat.ino() as i64, stat.size() as i64, stat.ctime(), stat.ctime_nsec()]
                }),
            )
        };
        Self(list(path).unwrap_or_default().into_iter().map(sign).collect())
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use serde_json::json;

    use super::*;

    fn write(file: PathBuf, group: &str, rule: &str) {
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        let text = format!("version: 1\ngroups:\n  - name: {group}\n    rules:\n      - {rule}\n");
        fs::write(file, text).unwrap();
    }

    #[test]
    fn a_file_is_normalised_and_a_warning_names_its_line() {
        let directory = tempfile::tempdir().unwrap();
        let file = directory.path().join("p.yaml");
        let missing = load(&file).err().unwrap().0[0].to_string();
        assert!(missing.contains("p.yaml: No such file"), "{missing}");

        let rule = "{filter: /a//b/../c/, behavior: Block_Access, applications: [cat], number: 7}";
        write(file.clone(), "containers", rule);
        let parsed = load(&file).unwrap();
        let rule = json!({"filter": "/a/c/", "recursive": true, "behavior": "block_access", "applications": ["cat"], "number": 7, "audit": false, "ignore_changes_by": []});
        assert_eq!(json!(parsed.policy)["groups"][0]["rules"], json!([rule]));
        let warning = parsed.warnings[0].to_string();
        assert!(
            warning.contains("p.yaml:5: the bare name `cat`") && warning.contains("weaker"),
            "{warning}"
        );
    }

    #[test]
    fn a_directory_has_changed_when_the_kubelet_swaps_its_link() {
        let directory = tempfile::tempdir().unwrap();
        let top = directory.path();
        for (file, group, number) in [
            ("..1/a.yaml", "containers", 17),
            ("..2/a.yaml", "containers", 18),
            ("b.yml", "nodes", 5),
        ] {
            write(
                top.join(file),
                group,
                &format!("{{filter: /x, behavior: monitor_change, number: {number}}}"),
            );
        }
        fs::write(top.join("c.json"), r#"{"version": 1, "groups": [{"name": "nv.c", "rules": [{"filter": "/x", "behavior": "monitor_change", "number": 6}]}]}"#).unwrap();
        for (link, target) in [("..data", "..1"), ("..next", "..2"), ("a.yaml", "..data/a.yaml")] {
            symlink(target, top.join(link)).unwrap();
        }
        let numbers = || {
            let policy = load(top).unwrap().policy;
            let mut numbers =
                Vec::from_iter(policy.groups.iter().map(|it| it.rules[0].number.get()));
            numbers.sort();
            numbers
        };
        let before = Signature::of(top);
        assert_eq!(numbers(), [5, 6, 17]);
        assert!(Signature::of(top) == before);
        fs::rename(top.join("..next"), top.join("..data")).unwrap();
        assert!(Signature::of(top) != before);
        assert_eq!(numbers(), [5, 6, 18]);
    }
}
