//! Kubernetes on this node: which components run, with which settings and files.

mod api_server;
mod distribution;
mod flags;
mod found;
mod installation;
mod k3s;
mod k3s_options;
mod kubelet;
mod manifests;
mod microk8s;
mod places;
mod reader;

pub use self::reader::Kubernetes;
