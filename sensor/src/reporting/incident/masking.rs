//! What an incident shows in the place of a secret file's hash, and of a command's arguments.

use anyhow::Result;
use hmac::{Hmac, Mac as _};
use sensor_common::Program;
use sensor_policy::Application;
use sensor_secrets::{mask, outline};
use sensor_text::text;

use super::Sha256;
use crate::workload::{ProgramExt as _, Workload};

#[derive(Clone, Copy)]
pub enum CommandLines {
    /// The program, the names of the options, and the paths.
    Outline,
    /// All but the secrets that patterns find.
    Whole,
}

pub struct Masking {
    keyed: Hmac<sha2::Sha256>,
    command_lines: CommandLines,
}

impl Masking {
    pub fn new(key: &str, command_lines: CommandLines) -> Result<Self> {
        Ok(Self { keyed: Hmac::new_from_slice(key.as_bytes())?, command_lines })
    }

    /// The digest differs between workloads. Otherwise a tenant could write guesses into a file of its own,
    /// and compare their digests with that of another's secret.
    pub(super) fn digest(&self, workload: &Workload, hash: &Sha256) -> String {
        let keyed = self.keyed.clone().chain_update(hash).chain_update(&workload.id);
        hex::encode(keyed.finalize().into_bytes())
    }

    pub(super) fn command_line(&self, program: &Program) -> String {
        let arguments = program.arguments().collect::<Vec<_>>().concat();
        let is_interpreter =
            |name| Application::parse(&text::lossless(name)).is_ok_and(|it| it.is_interpreter());
        match self.command_lines {
            CommandLines::Whole => mask::command_line(&arguments),
            CommandLines::Outline => {
                let mut names = program.applet().into_iter().chain([program.file_name()]);
                outline(&arguments, names.any(is_interpreter))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use sensor_engines::Description;
    use sensor_kernel::cgroupfs::CgroupId;

    use super::*;

    #[test]
    fn a_digest_depends_on_the_key_the_workload_and_the_contents() {
        let digest = |key, id: &str, hash| {
            let described = Description { id: id.to_owned(), ..Description::default() };
            let workload = Workload::container(CgroupId(1), described, "node", 0);
            Masking::new(key, CommandLines::Outline).unwrap().digest(&workload, &[hash; 32])
        };
        let first = digest("key", "a", 1);
        assert_eq!(first, "ef99b76010178b43164b316d803d304a2aba564c42eb6a8427c825295698ca53");
        for other in [digest("other", "a", 1), digest("key", "b", 1), digest("key", "a", 2)] {
            assert_ne!(other, first);
        }
    }
}
