//! Takes the policy from files, the API, etcd and Kubernetes, and keeps what Discover learns.

pub mod control;
pub mod kubernetes;
