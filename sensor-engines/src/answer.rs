//! What engines say, and why they may fail to.

use std::io::ErrorKind;

use serde::Serialize;

use crate::Description;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Docker,
    Podman,
    /// With or without its CRI plug-in.
    Containerd,
    Cri,
}

/// Whose a cgroup is.
#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "most answers describe a workload")]
pub enum Answer {
    Workload(Description),
    /// A pod's sandbox.
    NotAWorkload,
    /// No engine knows it now. One may later.
    Unknown,
    /// It is Podman's, whose API is expected and is not up. No other engine starts containers then.
    EngineDown,
}

/// What a container was started with.
pub enum Inspection {
    /// As Docker's inspect call gives it.
    Docker(serde_json::Value),
    /// Its OCI spec, and its pod's configuration.
    Oci { spec: serde_json::Value, pod: Option<serde_json::Value> },
}

#[derive(Debug, thiserror::Error)]
#[error("it is stopped, and is not asked, as systemd would start it again")]
pub struct Dormant;

/// Whether an error means that nobody listens, rather than that somebody fails to answer.
pub fn is_absent(error: &anyhow::Error) -> bool {
    let kind = error.downcast_ref::<std::io::Error>().map(std::io::Error::kind);
    error.is::<Dormant>()
        || matches!(kind, Some(ErrorKind::NotFound | ErrorKind::ConnectionRefused))
}

/// Whether an image is given by its id, which says nothing that a policy could select by.
pub fn is_image_id(image: &str) -> bool {
    let digits = image.strip_prefix("sha256:").unwrap_or(image);
    digits.len() == 64 && digits.bytes().all(|byte| byte.is_ascii_hexdigit())
}
