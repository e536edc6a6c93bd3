//! The unified diff of a text file's change, without its secrets. Nothing here does I/O.

use std::{fmt::Write as _, time::Duration};

use sensor_secrets::mask::{self, MASK};
use similar::{ChangeTag, TextDiff};

use crate::reporting::incident::MAX_DIFF;

/// After this long, the diff is longer than it need be.
const TIME_LIMIT: Duration = Duration::from_millis(50);
const CUT: &str = "\\ The rest of the diff is left out\n";

/// It has no context, as an unchanged line may have a secret that no pattern finds.
///
/// A line whose secret alone has changed is shown as changed. It is empty if the texts are equal.
pub fn unified(name: &str, before: &str, after: &str) -> String {
    let [old, new] = [before, after].map(|text| Vec::from_iter(text.split_inclusive('\n')));
    let diff = TextDiff::configure().timeout(TIME_LIMIT).diff_slices(&old, &new);
    let [masked_old, masked_new] = [before, after].map(|text| mask::lines(name.as_ref(), text));
    let mut out = String::new();
    for hunk in diff.unified_diff().context_radius(0).iter_hunks() {
        if out.is_empty() {
            let _ = writeln!(out, "--- {name}\n+++ {name}");
        }
        let _ = writeln!(out, "{}", hunk.header());
        for change in hunk.iter_changes().filter(|it| it.tag() != ChangeTag::Equal) {
            let (sign, shown) = match change.old_index() {
                Some(at) => ('-', masked_old.get(at)),
                None => ('+', change.new_index().and_then(|at| masked_new.get(at))),
            };
            let _ = writeln!(out, "{sign}{}", shown.map_or(MASK, String::as_str));
            if !change.value().ends_with('\n') {
                out.push_str("\\ No newline at end of file\n");
            }
        }
    }
    if out.len() > MAX_DIFF {
        out.truncate(out.floor_char_boundary(MAX_DIFF - CUT.len()));
        out.truncate(out.rfind('\n').map_or(0, |end| end + 1));
        out.push_str(CUT);
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_diff_is_unified_and_bounded() {
        let diff = unified("/f", "a\nb\nc\nd\ne\n", "a\nb\nc\nd\nE");
        assert_eq!(diff, "--- /f\n+++ /f\n@@ -5 +5 @@\n-e\n+E\n\\ No newline at end of file\n");
        let diff = unified("/f", "a\nb\nc\n", "a\nnew\nb\n");
        assert_eq!(diff, "--- /f\n+++ /f\n@@ -1,0 +2 @@\n+new\n@@ -3 +3,0 @@\n-c\n");
        assert_eq!(unified("/f", "a\n", "a\n"), "");
        let long = unified("/f", "", &"é line\n".repeat(5000));
        assert!(long.len() <= MAX_DIFF && long.ends_with(&format!("line\n{CUT}")));
    }

    #[test]
    fn no_secret_is_shown_and_its_change_is() {
        let key = format!("-----BEGIN {0}-----\nAAAA\nVALUE\n-----END {0}-----", "PRIVATE KEY");
        for line in [
            "password = VALUE",
            "DB_PASS='a VALUE b'",
            r#"{"api_key": "VALUE", "port": 1}"#,
            "requirepass VALUE",
            "  token: |\n    one\n    VALUE",
            "- name: DB_PASSWORD\n  value: VALUE",
            "- name: \"API_TOKEN\" # rotated\r\n  # by hand\r\n  value: |\r\n    VALUE",
            "- value: VALUE\n  name: DB_PASSWORD",
            "{\n  \"name\": \"DB_PASS\",\n  \"type\": \"text\",\n  \"value\": \"VALUE\"\n}",
            r#"<add key="Password" value="VALUE"/>"#,
            "<name>db.password</name>\n<value>VALUE</value>",
            "PROXY_PASS=VALUE",
            "proxy_pass https://me:VALUE@app;",
            "smtp_pass VALUE",
            "<password>VALUE</password>",
            "machine db login me password VALUE",
            "etcdctl put /db/password VALUE",
            "url: postgres://app:VALUE@db/x",
            "root:$6$salt$VALUE:19000::",
            "id: AKIAAAAAAAAAAAAVALUE",
            &key,
        ] {
            let [before, after] =
                ["HUNT2", "HUNT3"].map(|it| format!("port = 1\n{}\n", line.replace("VALUE", it)));
            let diff = unified("/f", &before, &after);
            assert!(
                !diff.contains("HUNT")
                    && diff.lines().any(|it| it.starts_with('+') && it.contains("***")),
                "{diff}"
            );
        }
        for line in [
            "listen = 0.0.0.0:80",
            "root /var/lib/some/rather/long/path/of/a/directory;",
            "PermitRootLogin yes",
            "PasswordAuthentication yes",
            "    fastcgi_pass 127.0.0.1:9000;",
            "proxy_pass http://app:8080/;",
            "uwsgi_pass unix:/run/app.sock;",
            "proxy_cache_bypass $http_upgrade;",
            "ProxyPass / http://app/",
        ] {
            assert!(unified("/f", "", line).contains(line), "{line}");
        }
        let pod =
            "- name: PORT\n  value: 80\n- name: TOKEN\n  valueFrom: {}\n- name: A\n  value: b\n";
        assert!(!unified("/f", "", pod).contains(MASK));
    }
}
