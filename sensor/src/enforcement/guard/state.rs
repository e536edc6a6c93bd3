//! How far a workload is guarded.

use sensor_kernel::procfs::Proc;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// Its files are being marked, or its program has not begun.
    Arming,
    Armed,
    /// Armed, but for some files: `/v1/status` says why.
    Partial,
    /// It runs, and is not armed.
    Unguarded,
}

impl State {
    pub fn word(self) -> &'static str {
        let [arming, armed, partial, unguarded] = crate::reporting::metrics::STATES;
        match self {
            Self::Arming => arming,
            Self::Armed => armed,
            Self::Partial => partial,
            Self::Unguarded => unguarded,
        }
    }
}

/// What its life cycle has established about a workload.
#[derive(Clone)]
pub enum Arming {
    UnderWay,
    /// Its marks are in place, and this thread of its first process was attributed to it.
    Proved(Proc),
    /// The host's marks are in place. No process is attributed to the host.
    Host,
    /// With the reason.
    Unguarded(String),
}
