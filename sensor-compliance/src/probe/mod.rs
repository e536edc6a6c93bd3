//! What a built-in check can read, as one enum for each subject. The catalogue parses its probes
//! into these when it is loaded, so evaluation never meets an unknown one.

mod container;
mod error;
mod host;
mod image;

pub use self::{
    container::{ContainerProbe, ContainerSetting},
    error::UnknownProbe,
    host::{
        ApiServerProbe, BuildStep, Component, DockerPlace, DockerProbe, HostProbe, KubernetesProbe,
        Pki,
    },
    image::ImageProbe,
};
