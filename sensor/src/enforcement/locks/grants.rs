//! Tells the LSM programs whom each rule allows.
//!
//! They can test everything but `args`. An entry with those is granted to each exec that meets them, once
//! the watcher has heard of it. So is any entry to a program of the image that has a new change time.

use std::collections::HashMap;

use bytemuck::Zeroable as _;
use sensor_common::{
    Program,
    locks::{ANY_USER, CONDITIONS, Condition, ShortName, Subject, origin},
};
use sensor_kernel::{ebpf::Lsm, root::Root};
use sensor_policy::{Application, Caller, ProcessOrigin};

use crate::{enforcement::programs::Executables, workload::Workload};

#[derive(Default)]
pub struct Grants(HashMap<Subject, Vec<Condition>>);

/// The container that grants are made for.
pub struct Grantor<'a> {
    pub owner: u64,
    pub workload: &'a Workload,
    pub executables: &'a Executables,
    pub root: &'a Root,
}

impl Grantor<'_> {
    fn anybody(&self) -> Subject {
        Subject { owner: self.owner, ..Subject::zeroed() }
    }

    fn subjects(&self, application: &Application) -> Vec<Subject> {
        if *application == Application::Any {
            return vec![self.anybody()];
        }
        let name = ShortName::of(application.file_name());
        let files = self.executables.files_of(self.root, application);
        let of_file = files.iter().map(|(file, is_applet)| Subject {
            inode: file.inode,
            changed: file.changed,
            name: if *is_applet { name } else { ShortName::EMPTY },
            ..self.anybody()
        });
        // A hard link of a multi-call binary has this name, and can run any applet.
        let is_by_name = matches!(application, Application::Name(_))
            && files.iter().all(|(_, is_applet)| !is_applet);
        of_file.chain(is_by_name.then(|| Subject { name, ..self.anybody() })).collect()
    }

    /// `None` for a user that the container does not have.
    fn condition(&self, caller: &Caller, rules: u64) -> Option<Condition> {
        let began = self.executables.callers.began;
        Some(Condition {
            rules,
            until: caller
                .started_within
                .map_or(u64::MAX, |time| began.saturating_add(time.as_nanos() as u64)),
            uid: caller.uid.map_or(Some(ANY_USER), |uid| self.workload.start.users.outside(uid))?,
            origin: match caller.origin {
                None => origin::ANY,
                Some(ProcessOrigin::Entrypoint) => origin::ENTRYPOINT,
                Some(ProcessOrigin::Exec) => origin::EXEC,
            },
        })
    }
}

impl Grants {
    fn add(&mut self, subject: Subject, new: Condition) {
        let conditions = self.0.entry(subject).or_default();
        match conditions.iter_mut().find(|known| Condition { rules: new.rules, ..**known } == new) {
            Some(known) => known.rules |= new.rules,
            None => conditions.push(new),
        }
    }

    /// Adds an entry without `args` of the rules with these bits.
    pub fn add_entry(&mut self, grantor: &Grantor<'_>, caller: &Caller, rules: u64) {
        if let Some(condition) = grantor.condition(caller, rules) {
            grantor
                .subjects(&caller.application)
                .into_iter()
                .for_each(|it| self.add(it, condition));
        }
    }

    /// Adds an entry for one exec, which is of its application and meets its `args`.
    pub fn add_run(
        &mut self,
        grantor: &Grantor<'_>,
        caller: &Caller,
        rules: u64,
        program: &Program,
    ) {
        if let Some(condition) = grantor.condition(caller, rules) {
            self.add(Subject { run: program.run, ..grantor.anybody() }, condition);
        }
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// Of those that no rule with a bit in `base` needs, keeps as many as `room` gives for their number.
    pub fn limit_tenants(
        &mut self,
        base: u64,
        room: impl FnOnce(usize) -> usize,
    ) -> Result<(), String> {
        let of_tenant = self.0.iter().filter(|(_, all)| all.iter().all(|it| it.rules & base == 0));
        let subjects = Vec::from_iter(of_tenant.map(|(subject, _)| *subject));
        let kept = room(subjects.len());
        for subject in subjects.iter().skip(kept) {
            self.0.remove(subject);
        }
        if kept >= subjects.len() {
            Ok(())
        } else {
            Err("an allowed program may be refused, as tenants' rules list too many on this node"
                .to_owned())
        }
    }

    /// The error says why some are not in force.
    pub fn write(&self, lsm: &Lsm) -> Result<(), String> {
        let mut outcome = Ok(());
        for (subject, conditions) in &self.0 {
            let mut value = [Condition::zeroed(); CONDITIONS];
            value.iter_mut().zip(conditions).for_each(|(to, from)| *to = *from);
            if let Err(error) = lsm.grants.put(*subject, value) {
                outcome = Err(format!(
                    "an allowed program may be refused, as the kernel takes no more of them: {error}"
                ));
            } else if conditions.len() > CONDITIONS {
                outcome = Err(format!(
                    "one program has more than {CONDITIONS} different entries, and the others do not allow changes"
                ));
            }
        }
        outcome
    }

    pub fn unite(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    /// Takes those out of the kernel that are not `kept`.
    pub fn withdraw(self, lsm: &Lsm, kept: &Self) {
        self.0
            .into_keys()
            .filter(|it| !kept.0.contains_key(it))
            .for_each(|it| lsm.grants.remove(it));
    }
}
