//! The keys that every Kubernetes resource has, be it ours or NeuVector's.

use super::{diagnostics::Diagnostics, place::Place};

pub struct Head {
    /// Where the problems of the whole resource are shown.
    pub at: Place<'static>,
    pub api_version: Option<String>,
    pub kind: Option<String>,
    pub name: Option<String>,
    pub namespace: Option<String>,
}

impl Head {
    pub fn read(resource: Place<'_>, diagnostics: &mut Diagnostics<'_>) -> Self {
        let kind = resource.key("kind");
        let api_version = resource.key("apiVersion");
        let metadata = resource.key("metadata");
        diagnostics.keys(metadata);
        Self {
            at: Place::at_line(kind.value().or(api_version.value()).and_then(|it| it.line)),
            api_version: diagnostics.optional(api_version),
            kind: diagnostics.optional(kind),
            name: diagnostics.optional(metadata.key("name")),
            namespace: diagnostics.optional(metadata.key("namespace")),
        }
    }
}
