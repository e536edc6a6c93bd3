//! The Debian package.

use std::{fs, path::Path, process::Command};

use anyhow::Result;

use super::{Tree, VERSION, printed};

const CONFIGURATION: [(&str, &str); 2] = [
    ("deploy/debian/default", "/etc/default/fanward"),
    ("deploy/debian/policy.yaml", "/etc/fanward/policy/default.yaml"),
];
const FILES: [(&str, &str); 9] = [
    ("deploy/systemd/fanward.service", "/lib/systemd/system/fanward.service"),
    ("dashboards", "/usr/share/fanward/dashboards"),
    ("packs", "/usr/share/fanward/packs"),
    ("README.md", "/usr/share/doc/fanward/README.md"),
    ("CHANGELOG.md", "/usr/share/doc/fanward/CHANGELOG.md"),
    ("CONTRIBUTING.md", "/usr/share/doc/fanward/CONTRIBUTING.md"),
    ("SECURITY.md", "/usr/share/doc/fanward/SECURITY.md"),
    ("docs", "/usr/share/doc/fanward/docs"),
    ("LICENSE-MIT", "/usr/share/doc/fanward/copyright"),
];
const COMPLETIONS: [(&str, &str); 3] = [
    ("bash", "/usr/share/bash-completion/completions/fanward"),
    ("fish", "/usr/share/fish/vendor_completions.d/fanward.fish"),
    ("zsh", "/usr/share/zsh/vendor-completions/_fanward"),
];

/// The packages of the libraries that the binary needs, in the versions that it needs.
fn libraries(binary: &Path) -> Result<String> {
    let source = Tree::new()?;
    source.write("debian/control", 0o644, "Source: fanward\n")?;
    let listed =
        printed(Command::new("dpkg-shlibdeps").arg("-O").arg(binary).current_dir(source.path("")))?;
    Ok(listed.trim_start_matches("shlibs:Depends=").to_owned())
}

pub fn build(binary: &Path, architecture: &str, deb: &Path) -> Result<()> {
    let tree = Tree::new()?;
    tree.copy(binary, "/usr/bin/fanward", 0o755)?;
    CONFIGURATION.iter().chain(&FILES).try_for_each(|(from, to)| tree.copy(from, to, 0o644))?;
    for (shell, to) in COMPLETIONS {
        tree.write(to, 0o644, printed(Command::new(binary).args(["completions", shell]))? + "\n")?;
    }
    let pages = Tree::new()?;
    printed(Command::new(binary).arg("man").arg(pages.path("")))?;
    printed(Command::new("gzip").arg("-9nr").arg(pages.path("")))?;
    tree.copy(pages.path(""), "/usr/share/man/man1", 0o644)?;

    for script in ["postinst", "prerm", "postrm"] {
        tree.copy(format!("deploy/debian/{script}"), &format!("DEBIAN/{script}"), 0o755)?;
    }
    tree.write(
        "DEBIAN/conffiles",
        0o644,
        CONFIGURATION.map(|(_, path)| format!("{path}\n")).concat(),
    )?;
    let libraries = libraries(binary)?;
    let size = fs::metadata(binary)?.len() >> 10;
    let control = format!(
        "Package: fanward\nVersion: {VERSION}\nArchitecture: {architecture}\nMaintainer: The fanward project\n\
         Installed-Size: {size}\nDepends: {libraries}, init-system-helpers\nSuggests: auditd\nSection: admin\nPriority: optional\n\
         Description: file sensor for Linux containers\n \
         It learns which programs use which files, reports changes, denies the rest,\n \
         and checks the node against the CIS benchmarks.\n"
    );
    tree.write("DEBIAN/control", 0o644, control)?;
    printed(
        Command::new("dpkg-deb")
            .args(["--root-owner-group", "-Zgzip", "-z6", "--build"])
            .arg(tree.path(""))
            .arg(deb),
    )
    .map(drop)
}
