//! Builds the root file systems that the tests run: Debian 13 for its engines, for its systemd and
//! as a Kubernetes node, and Debian 12 for its applications.

use std::fs;

use anyhow::Result;

use crate::{
    setup,
    shell::{as_root, run, workspace},
};

const ENGINES: &str = "catatonit,conmon,containerd,containernetworking-plugins,dbus,docker-cli,docker.io,etcd-server,iproute2,iptables,mount,passwd,podman,runc,runsc,systemd";
const APPLICATIONS: &str = "acl,gosu,libcap2-bin,logrotate,nano,openssh-client,openssh-server,postgresql-15,python3,redis-server,rsync,vim";

/// The tests look for it under `target/engines`. It is built again when the packages change.
fn build(name: &str, suite: &str, packages: &str) -> Result<()> {
    let root = workspace().join("target/engines").join(name);
    let built = root.with_extension("packages");
    if fs::read_to_string(&built).is_ok_and(|before| before == packages) {
        return Ok(());
    }
    fs::create_dir_all(workspace().join("target/engines"))?;
    run(as_root("rm").args(["-rf", "--one-file-system"]).arg(&root))?;
    run(as_root("mmdebstrap")
        .args(["--quiet", "--variant=essential", "--include", packages])
        .arg(suite)
        .arg(&root)
        .args(setup::debian_mirror()))?;
    Ok(fs::write(built, packages)?)
}

pub fn build_debian_13() -> Result<()> {
    build("debian-13", "trixie", ENGINES)
}

pub fn build_applications() -> Result<()> {
    build("applications.tar", "bookworm", APPLICATIONS)
}

pub fn build_all() -> Result<()> {
    build_debian_13()?;
    build_applications()
}
