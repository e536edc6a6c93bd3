//! The reply to a permission event, and the rule number that it puts in the audit trail.

use std::os::fd::{BorrowedFd, RawFd};

use fanotify::low_level::{FAN_ALLOW, FAN_AUDIT, FAN_DENY, FAN_NOFD};
use serde::Serialize;

/// `fanotify_response`.
pub(super) const SHORT: usize = 8;
/// The same, followed by `fanotify_response_info_audit_rule`.
const LONG: usize = 24;
const TRUST_UNKNOWN: u32 = 2;

/// How much of a decision reaches the kernel's audit trail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Audit {
    /// Nothing: we lack CAP_AUDIT_WRITE, or the kernel lacks auditing.
    None,
    /// A record, without the rule's number.
    Record,
    /// A record with the rule's number, from Linux 6.3.
    RuleNumber,
}

impl Audit {
    /// A kernel that takes rule numbers accepts one for no descriptor at all.
    pub(super) fn probe(group: BorrowedFd<'_>) -> Self {
        let reply = Answer { allow: true, audit: Some(1) }.encode(FAN_NOFD, Self::RuleNumber);
        if rustix::io::write(group, reply.bytes()).is_ok() {
            Self::RuleNumber
        } else {
            Self::Record
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Answer {
    pub allow: bool,
    /// The deciding rule's number, if the decision is to be audited.
    pub audit: Option<u32>,
}

/// An answer as the kernel reads it. The long form carries the rule's number.
enum Reply {
    Short([u8; SHORT]),
    Long([u8; LONG]),
}

impl Reply {
    fn bytes(&self) -> &[u8] {
        match self {
            Self::Short(bytes) => bytes,
            Self::Long(bytes) => bytes,
        }
    }
}

/// The reply that audits nothing, which every kernel takes.
pub(super) fn plain(fd: RawFd, allow: bool) -> [u8; SHORT] {
    bytemuck::cast([fd.cast_unsigned(), if allow { FAN_ALLOW } else { FAN_DENY }])
}

impl Answer {
    pub const ALLOW: Self = Self { allow: true, audit: None };

    fn encode(self, fd: RawFd, form: Audit) -> Reply {
        let fd = fd.cast_unsigned();
        let verdict = if self.allow { FAN_ALLOW } else { FAN_DENY };
        match form {
            Audit::None => Reply::Short(bytemuck::cast([fd, verdict])),
            Audit::Record => Reply::Short(bytemuck::cast([fd, verdict | FAN_AUDIT])),
            Audit::RuleNumber => {
                let [len_0, len_1] = ((LONG - SHORT) as u16).to_ne_bytes();
                let info_header = [libc::FAN_RESPONSE_INFO_AUDIT_RULE, 0, len_0, len_1];
                Reply::Long(bytemuck::cast([
                    fd,
                    verdict | FAN_AUDIT | libc::FAN_INFO,
                    u32::from_ne_bytes(info_header),
                    self.audit.unwrap_or(0),
                    TRUST_UNKNOWN,
                    TRUST_UNKNOWN,
                ]))
            }
        }
    }

    /// A rejected reply leaves the opener blocked, so each is sent again, plainer. Gives the form
    /// that was taken: none if the opener has died meanwhile.
    pub(super) fn send(
        self,
        fd: RawFd,
        best: Audit,
        mut write: impl FnMut(&[u8]) -> bool,
    ) -> Option<Audit> {
        let best = if self.audit.is_some() { best } else { Audit::None };
        let forms = [Audit::RuleNumber, Audit::Record, Audit::None];
        forms
            .into_iter()
            .filter(|form| *form <= best)
            .find(|form| write(self.encode(fd, *form).bytes()))
    }
}

#[cfg(test)]
mod tests {
    use std::{fs::File, os::fd::AsFd as _, thread, time::Duration};

    use super::*;
    use crate::{
        fanotify::{Group, Scope, mask},
        system::readable,
    };

    fn attempts(answer: Answer, best: Audit) -> Vec<String> {
        let mut sent = Vec::new();
        answer.send(5, best, |bytes| {
            sent.push(hex::encode(bytes));
            false
        });
        sent
    }

    #[test]
    fn each_rejected_reply_is_followed_by_a_plainer_one() {
        let denial = Answer { allow: false, audit: Some(17) };
        let forms = [
            "050000003200000001001000110000000200000002000000",
            "0500000012000000",
            "0500000002000000",
        ];
        assert_eq!(attempts(denial, Audit::RuleNumber), forms);
        assert_eq!(attempts(denial, Audit::Record), forms[1..]);
        assert_eq!(attempts(Answer::ALLOW, Audit::RuleNumber), ["0500000001000000"]);
    }

    /// A group made without FAN_ENABLE_AUDIT has both audited forms rejected by the kernel.
    #[test]
    #[ignore = "it needs root"]
    fn an_opener_is_released_when_the_kernel_rejects_the_audited_replies() {
        let scratch = testbed::Scratch::new();
        let path = scratch.write("file", "");
        let plain = Group::new(fanotify::low_level::FAN_CLASS_CONTENT).unwrap();
        let group = Group { audit: Audit::RuleNumber, ..plain };
        group.mark(Scope::Inode, mask::OPEN_PERM, File::open(&path).unwrap().as_fd()).unwrap();

        let opener = thread::spawn(move || File::open(path));
        assert_eq!(readable([group.as_fd()], Some(Duration::from_secs(30))).unwrap(), [true]);
        let file = group.read(&mut [0; 64]).unwrap().next().unwrap().file.unwrap();
        let taken = group.answer(file.as_fd(), Answer { allow: false, audit: Some(17) });
        assert_eq!(taken, Some(Audit::None));
        assert_eq!(opener.join().unwrap().unwrap_err().raw_os_error(), Some(libc::EPERM));
    }

    #[test]
    #[ignore = "it needs root"]
    fn one_refused_reply_among_several_leaves_no_opener_waiting() {
        let scratch = testbed::Scratch::new();
        let path = scratch.write("file", "");
        let without_event = File::open(&path).unwrap();
        let group = Group::new(fanotify::low_level::FAN_CLASS_CONTENT).unwrap();
        group.mark(Scope::Inode, mask::OPEN_PERM, without_event.as_fd()).unwrap();
        for refused_at in 0..=3 {
            let openers = [(); 3].map(|()| path.clone()).map(|it| thread::spawn(|| File::open(it)));
            let mut files = Vec::new();
            testbed::eventually("all wait", || {
                files.extend(group.read(&mut [0; 256]).unwrap().filter_map(|event| event.file));
                files.len() == openers.len()
            });
            let mut files = Vec::from_iter(files.iter().map(|file| file.as_fd()));
            files.insert(refused_at, without_event.as_fd());
            group.allow_all(files.into_iter());
            testbed::eventually("all go on", || openers.iter().all(|it| it.is_finished()));
            assert!(openers.into_iter().all(|it| it.join().unwrap().is_ok()));
        }
    }
}
