//! Recognises a container's cgroup by its path.

/// A cgroup's claim to be a container's. Anyone who may make cgroups can name them so; an engine
/// has to confirm it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Claim {
    /// 64 hexadecimal digits, or the name that `ctr` was given.
    pub id: String,
    /// The containerd namespace, if the path could be `/NAMESPACE/ID`.
    pub namespace: Option<String>,
    pub podman: bool,
    pub kubernetes: bool,
    /// The user whose own systemd manages the cgroup, as with a rootless engine.
    pub user: Option<u32>,
}

/// Top-level cgroups whose children are not `ctr`'s containers.
const NOT_NAMESPACES: [&str; 5] = ["docker", "ecs", "kubepods", "libpod_parent", "podruntime"];
const SYSTEMD_UNITS: [&str; 6] = [".slice", ".scope", ".service", ".mount", ".socket", ".swap"];

fn is_id(text: &str) -> bool {
    text.len() == 64 && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

/// The id that a name ends in. Each runtime has a prefix of its own, such as `docker-`, `kata_` or
/// systemd's `slice:prefix:`, so any will do.
fn id_in(name: &str) -> Option<&str> {
    let id = name.strip_suffix(".scope").unwrap_or(name).rsplit(['-', '_', ':']).next()?;
    (is_id(id) && !is_monitor(name)).then_some(id)
}

/// Whether it is the cgroup of conmon, which runs beside each container of Podman and CRI-O.
pub fn is_monitor(name: &str) -> bool {
    name == "conmon" || name.contains("conmon-")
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
            .filter(|name| !name.is_empty() && !is_unit(name) && !is_monitor(name));
        Some(Self {
            id: id_in(name).or(named)?.to_owned(),
            namespace: namespace.map(str::to_owned),
            podman: name.starts_with("libpod-"),
            kubernetes: path.contains("kubepods"),
            user: (above.split('/')).find_map(|name| {
                name.strip_prefix("user@")?.strip_suffix(".service")?.parse().ok()
            }),
        })
    }

    /// Whether it is to the container that an engine has `listed`. A user's engine lists only that
    /// user's, and two of containerd's namespaces may use one name.
    pub fn is_to(&self, listed: &Self) -> bool {
        self.id == listed.id
            && (self.has_id() || self.namespace.is_none() || self.namespace == listed.namespace)
            && (listed.user.is_none() || self.user == listed.user)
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
        "/kubepods/pod1f/kata_ID",
        "/system.slice/some-engine-ID.scope",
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
        "/system.slice/ID.service",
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
    fn only_a_cgroup_that_a_user_manages_is_that_users() {
        let user_of =
            |above| Claim::of(&format!("{above}/docker-{}.scope", "a".repeat(64))).unwrap().user;
        assert_eq!(user_of("/user.slice/user-1000.slice/user@1000.service/user.slice"), Some(1000));
        assert_eq!(user_of("/user.slice/user-1000.slice/session-3.scope"), None);
        assert_eq!(user_of("/system.slice"), None);
    }

    #[test]
    fn a_list_speaks_only_of_its_own_user_and_namespace() {
        let roots = Claim::of(&format!("/docker/{}", "a".repeat(64))).unwrap();
        assert!(roots.is_to(&Claim { id: roots.id.clone(), ..Claim::default() }));
        assert!(!roots.is_to(&Claim { user: Some(1000), ..roots.clone() }));
        let web = Claim::of("/default/web").unwrap();
        assert!(web.is_to(&web) && !web.is_to(&Claim::of("/other/web").unwrap()));
    }

    #[test]
    fn a_nested_container_makes_its_own_claim() {
        let outer = "a".repeat(64);
        let inner = "b".repeat(64);
        let path = format!(
            "/system.slice/docker-{outer}.scope/kubepods.slice/cri-containerd-{inner}.scope"
        );
        assert_eq!(Claim::of(&path).unwrap().id, inner);
    }

    proptest! {
        #![proptest_config(testbed::seeded())]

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
