//! The hidden command through which the sensor runs a custom check in a container.

use std::{
    os::unix::process::ExitStatusExt as _,
    process::{Command, ExitCode},
};

use anyhow::Result;
use clap::Args;
use sensor_kernel::{enter, procfs::Proc};

#[derive(Args)]
pub struct Enter {
    pid: u32,
    born: u64,
    script: String,
}

impl Enter {
    pub fn execute(self) -> Result<ExitCode> {
        let run = || {
            enter::become_like(Proc(self.pid), self.born)?;
            let started = Command::new("/bin/sh").arg("-c").arg(&self.script).status();
            started.map_err(|error| anyhow::anyhow!("its /bin/sh does not start: {error}"))
        };
        Ok(match run() {
            Ok(status) => {
                (status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8)
                    .into()
            }
            Err(error) => {
                eprintln!("{}{error:#}", enter::FAILED);
                enter::FAILURE.into()
            }
        })
    }
}
