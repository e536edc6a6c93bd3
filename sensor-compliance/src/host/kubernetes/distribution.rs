//! The distributions of `checks/distributions.yaml`, which describes the fields.

use serde::Deserialize;

use crate::host::files::HostFiles;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Lacks {
    pub manifests: Option<String>,
    pub admin: Option<String>,
    pub unit: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Distribution {
    pub name: String,
    marks: Vec<String>,
    pub servers: Vec<String>,
    pub managed: bool,
    pub admin: Vec<String>,
    pub cni: Vec<String>,
    pub units: Vec<String>,
    pub lacks: Lacks,
}

#[expect(clippy::expect_used, reason = "the text is compiled in, and a unit test reads it")]
fn all() -> Vec<Distribution> {
    serde_saphyr::from_str(include_str!("../../../checks/distributions.yaml"))
        .expect("the built-in distributions are valid")
}

impl Distribution {
    /// That of a process which is known to belong to one.
    #[expect(clippy::expect_used, reason = "the names are compiled in, and a unit test finds each")]
    pub fn named(name: &'static str) -> Self {
        all().into_iter().find(|it| it.name == name).expect("a built-in distribution")
    }

    /// The node's, with the path that shows it. Without any, the node has plain Kubernetes or none.
    pub fn on(host: &HostFiles) -> (Self, Option<String>) {
        let marked = all().into_iter().find_map(|it| {
            let mark = it.marks.iter().find(|path| host.has(path))?.clone();
            Some((it, Some(mark)))
        });
        marked.unwrap_or_else(|| (Self::named("Kubernetes"), None))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_distribution_that_the_code_names_is_built_in() {
        for name in ["k3s", "MicroK8s", "Kubernetes"] {
            assert_eq!(Distribution::named(name).name, name);
        }
    }
}
