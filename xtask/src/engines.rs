//! Builds the root file system of Debian 13, whose engines the tests run.

use std::{fs, process::Command};

use anyhow::Result;

use crate::shell::{as_root, output, run, workspace};

const SUITE: &str = "trixie";
const PACKAGES: &str =
    "catatonit,conmon,containerd,docker.io,iptables,mount,passwd,podman,runc,runsc";

/// The mirror that this machine takes Debian from.
fn mirror() -> Option<String> {
    let targets = ["indextargets", "--format", "$(REPO_URI)", "Origin: Debian", "Label: Debian"];
    Some(output(Command::new("apt-get").args(targets))?.lines().next()?.to_owned())
}

/// The tests look for it in this place. It is built again when the packages change.
pub fn build_debian_13() -> Result<()> {
    let root = workspace().join("target/engines/debian-13");
    let built = root.with_extension("packages");
    if fs::read_to_string(&built).is_ok_and(|packages| packages == PACKAGES) {
        return Ok(());
    }
    fs::create_dir_all(workspace().join("target/engines"))?;
    run(as_root("rm").args(["-rf", "--one-file-system"]).arg(&root))?;
    run(as_root("mmdebstrap")
        .args(["--quiet", "--variant=essential", "--include", PACKAGES, SUITE])
        .arg(&root)
        .args(mirror()))?;
    Ok(fs::write(built, PACKAGES)?)
}
