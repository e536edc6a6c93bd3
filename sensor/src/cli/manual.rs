//! `fanward completions` and `fanward man`, both made from the definition of the command line.

use std::{fs, path::PathBuf, process::ExitCode};

use anyhow::{Context as _, Result};
use clap::Args;
use clap_complete::Shell;

use super::output::print;

#[derive(Args)]
pub struct Completions {
    shell: Shell,
}

impl Completions {
    pub fn execute(self, mut command: clap::Command) -> Result<ExitCode> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut command, "fanward", &mut script);
        print(&String::from_utf8(script)?).map(|()| ExitCode::SUCCESS)
    }
}

#[derive(Args)]
pub struct Man {
    /// Write a page for each command into this directory, rather than print the first
    directory: Option<PathBuf>,
}

impl Man {
    pub fn execute(self, command: clap::Command) -> Result<ExitCode> {
        if let Some(directory) = self.directory {
            fs::create_dir_all(&directory)
                .and_then(|()| clap_mangen::generate_to(command, &directory))
                .with_context(|| format!("cannot write to {}", directory.display()))?;
        } else {
            let mut page = Vec::new();
            clap_mangen::Man::new(command).render(&mut page)?;
            print(&String::from_utf8(page)?)?;
        }
        Ok(ExitCode::SUCCESS)
    }
}
