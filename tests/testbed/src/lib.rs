//! Private container engines, auditd and sensors, for fanward's tests and demo.
//!
//! Everything lives on a [`Scratch`] mount and is undone when dropped. The sensor is pointed at
//! that mount alone, so it marks no file of the machine's. Every command and wait has a time limit,
//! and what cannot be set up panics with the reason.
#![allow(
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::string_slice,
    clippy::unwrap_used,
    reason = "a panic fails a test"
)]

mod auditd;
mod cluster;
mod cluster_node;
mod containerd;
mod cri;
mod crio_stand_in;
mod docker;
mod etcd;
mod fuse;
mod guest;
mod helm;
mod http_server;
mod image;
mod invented;
mod items;
mod manual;
mod mock_engine;
mod network;
mod podman;
mod process;
mod protobuf;
mod qemu;
mod relay;
mod runc;
mod schemas;
mod scratch;
mod sensor;
mod system;
mod systemd;
mod throttle;
mod waits;
mod webhook;

pub use self::{
    auditd::Auditd,
    cluster::{Access, Cluster, KubeletNode, KubeletPod, Request},
    cluster_node::{ClusterNode, install_chart},
    containerd::Containerd,
    cri::Pod,
    crio_stand_in::CrioStandIn,
    docker::{Container, Docker},
    etcd::{EtcdCluster, EtcdLink},
    fuse::Fuse,
    guest::Guest,
    helm::Chart,
    http_server::{HttpServer, Received, http_reply},
    image::Image,
    invented::{seeded, some_instant},
    items::Items,
    manual::{Example, Page, shell_words},
    mock_engine::MockEngine,
    network::{Certificates, enter_private_network, free_address, http},
    podman::Podman,
    process::{Daemon, Output, Run, eventually, eventually_moving, eventually_some, signal},
    qemu::Kernel,
    relay::Link,
    runc::Runc,
    scratch::{Scratch, cgroup_prefix},
    sensor::{Launch, Reply, Sensor},
    system::{Cgroups, System},
    systemd::Systemd,
    webhook::Webhook,
};
