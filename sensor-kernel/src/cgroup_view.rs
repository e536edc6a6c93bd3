//! Translates the cgroup paths in /proc into paths under a cgroup mount.
//!
//! /proc gives a path from the root of the reader's cgroup namespace, with `..` for each level above
//! that root. A mount has a root of its own. The two differ when the sensor runs in a container.

#[derive(Debug, Default, PartialEq, Eq)]
pub struct View {
    /// The way down from the namespace's root to the mount's, if the mount's is the lower.
    to_mount: Vec<String>,
    /// The way down from the mount's root to the namespace's, if the namespace's is the lower.
    to_namespace: Vec<String>,
}

fn components(path: &str) -> impl Iterator<Item = &str> {
    path.split('/').filter(|name| !name.is_empty())
}

impl View {
    /// From the two paths of one cgroup.
    pub fn new(in_proc: &str, under_mount: &str) -> Self {
        let mut to_mount: Vec<_> = components(in_proc).map(str::to_owned).collect();
        let mut to_namespace: Vec<_> = components(under_mount).map(str::to_owned).collect();
        while !to_mount.is_empty() && to_mount.last() == to_namespace.last() {
            to_mount.pop();
            to_namespace.pop();
        }
        Self { to_mount, to_namespace }
    }

    /// `None` for a cgroup outside the mount. The mount's root is the empty path.
    pub fn under_mount(&self, in_proc: &str) -> Option<String> {
        let mut rest = components(in_proc);
        if !self.to_mount.iter().all(|name| rest.next() == Some(name)) {
            return None;
        }
        let mut names: Vec<&str> = self.to_namespace.iter().map(String::as_str).collect();
        for name in rest {
            if name == ".." {
                names.pop()?;
            } else {
                names.push(name);
            }
        }
        Some(names.iter().flat_map(|name| ["/", name]).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_is_found_under_the_mount_wherever_the_two_roots_lie() {
        // Our own cgroup in /proc and under the mount, then another's in both.
        for (ours, another, expected) in [
            (["/a/sensor", "/a/sensor"], "/docker/x", Some("/docker/x")),
            (["/", ""], "/", Some("")),
            (["/", "/pods/p/sensor"], "/../../q/app", Some("/pods/q/app")),
            (["/", "/pods/p/sensor"], "/child", Some("/pods/p/sensor/child")),
            (["/in", "/sensor/in"], "/../init.scope", Some("/init.scope")),
            (["/", "/pods/p/sensor"], "/../../../../outside", None),
            (["/", ""], "/../init.scope", None),
            (["/node/sensor", "/sensor"], "/node/docker/x", Some("/docker/x")),
            (["/node/sensor", "/sensor"], "/init.scope", None),
        ] {
            let view = View::new(ours[0], ours[1]);
            assert_eq!(view.under_mount(another).as_deref(), expected, "{ours:?} {another}");
        }
    }
}
