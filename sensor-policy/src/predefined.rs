//! The rules that every service group and the host start with, and what marks a package install.

use std::{
    path::Path,
    sync::{Arc, LazyLock},
};

use crate::{Behavior, Rule, filter::Filter};

const PACKAGE_DATABASES: &[&str] = &[
    "/var/lib/dpkg/status",
    "/var/lib/rpm/Packages",
    "/var/lib/rpm/Packages.db",
    "/var/lib/rpm/rpmdb.sqlite",
    "/usr/lib/sysimage/rpm/Packages",
    "/usr/lib/sysimage/rpm/Packages.db",
    "/usr/lib/sysimage/rpm/rpmdb.sqlite",
    "/lib/apk/db/installed",
];

const PACKAGE_MANAGERS: &[&str] =
    &["dpkg", "yum", "dnf", "dnf5", "microdnf", "tdnf", "rpm", "apk", "zypper"];

const FLAT: &[&str] =
    &["/etc/hosts", "/etc/passwd", "/etc/shadow", "/etc/resolv.conf", "/home/*/.ssh/*"];

const RECURSIVE: &[&str] = &[
    "/lib/ld-linux.*",
    "/lib/libc.*",
    "/lib/libpthread*",
    "/lib64/ld-linux*",
    "/lib64/libc.*",
    "/lib64/libpthread*",
    "/bin/*",
    "/sbin/*",
    "/usr/bin/*",
    "/usr/sbin/*",
    "/usr/local/bin/*",
    "/usr/local/sbin/*",
];

pub fn predefined_rules() -> &'static [Arc<Rule>] {
    static RULES: LazyLock<Vec<Arc<Rule>>> = LazyLock::new(|| {
        let flat = PACKAGE_DATABASES.iter().chain(FLAT).map(|filter| (filter, false));
        flat.chain(RECURSIVE.iter().map(|filter| (filter, true)))
            .map(|(filter, recursive)| {
                #[expect(clippy::expect_used, reason = "the filters are compiled in")]
                let filter = Filter::parse(filter).expect("predefined filters are valid");
                Arc::new(Rule::new(None, filter, Some(recursive), Behavior::MonitorChange))
            })
            .collect()
    });
    &RULES
}

pub fn is_package_database(path: &Path) -> bool {
    PACKAGE_DATABASES.iter().any(|database| path == Path::new(database))
}

pub fn is_package_manager(name: &[u8]) -> bool {
    PACKAGE_MANAGERS.iter().any(|manager| manager.as_bytes() == name)
}
