//! Recognises a container's cgroup by its path.

/// A cgroup's claim to be a container's. Anyone who may make cgroups can name them so; an engine
/// has to confirm it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Claim {
    /// 64 hexadecimal digits, or the name that `ctr` was given.
    pub id: String,
    /// The containerd namespace, if the path could be `/NAMESPACE/ID`.
    pub namespace: Option<String>,
    pub podman: bool,
    pub kubernetes: bool,
}

const PREFIXES: [&str; 7] =
    ["docker-", "cri-containerd-", "crio-", "libpod-payload-", "libpod-", "nerdctl-", ""];
/// Top-level cgroups whose children are not `ctr`'s containers.
const NOT_NAMESPACES: [&str; 5] = ["docker", "ecs", "kubepods", "libpod_parent", "podruntime"];
const SYSTEMD_UNITS: [&str; 6] = [".slice", ".scope", ".service", ".mount", ".socket", ".swap"];

fn is_id(text: &str) -> bool {
    text.len() == 64 && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

fn id_in(name: &str) -> Option<&str> {
    // systemd's `slice:prefix:id`, where a runtime has taken it for a plain name.
    let name = name.rsplit(':').next()?;
    let name = name.strip_suffix(".scope").unwrap_or(name);
    PREFIXES.iter().find_map(|prefix| name.strip_prefix(prefix).filter(|id| is_id(id)))
}

impl Claim {
    /// The claim of the last component of `path`. The cgroups under a container's make claims of
    /// their own, which the outermost confirmed one overrules.
    pub fn of(path: &str) -> Option<Self> {
        let (above, name) = path.rsplit_once('/')?;
        let is_unit = |name: &str| SYSTEMD_UNITS.iter().any(|suffix| name.ends_with(suffix));
        let namespace = above.strip_prefix('/').filter(|top| {
            !top.contains('/')
                && !NOT_NAMESPACES.contains(top)
                && !is_unit(top)
                && id_in(top).is_none()
        });
        let named = namespace
            .and(Some(name))
            .filter(|name| !name.is_empty() && !is_unit(name) && !name.contains("conmon-"));
        Some(Self {
            id: id_in(name).or(named)?.to_owned(),
            namespace: namespace.map(str::to_owned),
            podman: name.starts_with("libpod-"),
            kubernetes: path.contains("kubepods"),
        })
    }

    /// Whether it has an id, which only a container has, rather than a name, which anything may.
    pub fn has_id(&self) -> bool {
        is_id(&self.id)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const CONTAINERS: &[&str] = &[
        "/docker/ID",
        "/my-parent/ID",
        "/system.slice/docker-ID.scope",
        "/kubepods/pod1f/ID",
        "/kubepods/besteffort/pod1f/ID",
        "/kubepods/burstable/pod1f/ID",
        "/kubepods.slice/kubepods-burstable.slice/kubepods-burstable-pod1f.slice/cri-containerd-ID.scope",
        "/system.slice/containerd.service/kubepods-burstable-pod1f.slice:cri-containerd:ID",
        "/kubepods.slice/kubepods-pod1f.slice/crio-ID",
        "/kubepods.slice/kubepods-pod1f.slice/crio-ID.scope",
        "/libpod_parent/libpod-ID",
        "/machine.slice/libpod-ID.scope",
        "/system.slice/app.service/libpod-payload-ID",
        "/default/ID",
        "/system.slice/nerdctl-ID.scope",
        "/ecs/7a3f/ID",
        "/ecstasks.slice/ecstasks-7a3f.slice/docker-ID.scope",
    ];
    const OTHERS: &[&str] = &[
        "",
        "/",
        "/docker",
        "/docker/buildkit",
        "/ecs/7a3f",
        "/init.scope",
        "/system.slice/docker.service",
        "/kubepods/pod1f",
        "/kubepods/besteffort/pod1f",
        "/kubepods.slice/kubepods-pod1f.slice",
        "/kubepods.slice/kubepods-pod1f.slice/crio-conmon-ID.scope",
        "/my-parent/crio-conmon-ID",
        "/machine.slice/libpod-conmon-ID.scope",
        "/machine.slice/libpod-ID.scope/container",
        "/libpod_parent/conmon",
        "/docker/ID0",
        "/docker/ID/child",
        "/ID/child",
    ];

    #[test]
    fn ctr_names_its_cgroups_by_namespace_and_name() {
        let claim = Claim::of("/default/web").unwrap();
        assert_eq!(
            (claim.namespace.as_deref(), &*claim.id, claim.has_id()),
            (Some("default"), "web", false)
        );
    }

    #[test]
    fn a_nested_container_makes_its_own_claim() {
        let (outer, inner) = ("a".repeat(64), "b".repeat(64));
        let path = format!(
            "/system.slice/docker-{outer}.scope/kubepods.slice/cri-containerd-{inner}.scope"
        );
        assert_eq!(Claim::of(&path).unwrap().id, inner);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn each_form_gives_its_id_and_no_other_path_gives_one(id in "[0-9a-f]{64}") {
            for form in CONTAINERS {
                let claim = Claim::of(&form.replace("ID", &id));
                prop_assert_eq!(claim.map(|claim| claim.id), Some(id.clone()), "{}", form);
            }
            for form in OTHERS {
                prop_assert_eq!(Claim::of(&form.replace("ID", &id)), None, "{}", form);
            }
        }

        #[test]
        fn a_claim_is_always_part_of_the_last_component(path in "(/(\\PC{0,6}|docker-|:|[0-9a-f]{64}|\\.scope){1,3}){0,4}") {
            if let Some(claim) = Claim::of(&path) {
                prop_assert!(!claim.id.is_empty() && path.rsplit('/').next().unwrap().contains(&claim.id));
            }
        }
    }
}
