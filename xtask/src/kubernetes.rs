//! Installs Kubernetes and Helm from conda-forge, and what a test cluster needs beside them.

use anyhow::Result;

use crate::{engines, setup};

/// These builds contain no client of a cloud. Older kubelets call a cloud's metadata address by
/// default, so read the list of Go modules in a new version (`go version -m`) before you run it.
const PACKAGES: [&str; 4] = [
    "kubernetes-client==1.34.3",
    "kubernetes-helm==4.2.0",
    "kubernetes-node==1.34.3",
    "kubernetes-server==1.34.3",
];

/// The tests look for the programs in `target/kubernetes/bin`.
pub fn install() -> Result<()> {
    setup::conda("kubernetes", &PACKAGES).map(drop)
}

/// All that the testbed's `Cluster` and its nodes need.
pub fn prepare_cluster() -> Result<()> {
    setup::install(&[setup::BUILD, setup::CLUSTER, setup::PACKAGE].concat())?;
    engines::build_debian_13()?;
    install()
}
