//! A registry's certificates, from the `certs.d` directories of Docker and Podman.

use std::{fs, path::PathBuf};

use anyhow::{Result, ensure};
use sensor_http::tls::{Identity, Trust};

use super::login::{docker_directory, user_configuration};

pub struct Certificates {
    pub trust: Trust,
    pub identity: Option<Identity>,
}

/// Each `*.crt` is trusted beside the system's authorities, and a `*.cert` with its `*.key` is ours.
pub fn of(host: &str) -> Result<Certificates> {
    let own =
        user_configuration().into_iter().flat_map(|it| [it.join("docker"), it.join("containers")]);
    let tops = docker_directory()
        .into_iter()
        .chain(own)
        .chain(["/etc/docker", "/etc/containers"].map(PathBuf::from));
    let mut files = Vec::new();
    for top in tops {
        // As in Docker, a directory that only root can read is passed over.
        let entries = fs::read_dir(top.join("certs.d").join(host)).into_iter().flatten().flatten();
        let mut paths = Vec::from_iter(entries.map(|entry| entry.path()));
        paths.sort();
        files.extend(paths);
    }
    let ending_in = |ending| {
        files.iter().filter(move |it| it.extension().is_some_and(|own| own == ending)).cloned()
    };
    for (one, other) in [("cert", "key"), ("key", "cert")] {
        for file in ending_in(one) {
            let twin = file.with_extension(other);
            ensure!(
                files.contains(&twin),
                "{} needs {}; an authority's file ends in .crt",
                file.display(),
                twin.display()
            );
        }
    }
    let identity =
        |certificate: PathBuf| Identity { key: certificate.with_extension("key"), certificate };
    Ok(Certificates {
        trust: Trust::system().and(ending_in("crt")),
        identity: ending_in("cert").next().map(identity),
    })
}
