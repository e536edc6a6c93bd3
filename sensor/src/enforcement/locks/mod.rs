//! Keeps the LSM programs' maps in step with one container's rules and files.
//!
//! fanotify can deny only opens. The programs deny the other changes under `deny_changes`, and the
//! execs under `block_drift` that open no file. `sensor-common/src/locks.rs` describes their maps.

mod bits;
mod files;
mod grants;
mod share;
mod wanted;

use std::{
    collections::HashSet,
    os::fd::AsFd as _,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use sensor_common::{
    ProcessRecord,
    locks::{Container, File},
};
use sensor_kernel::{
    ebpf::{Hooks, Lsm},
    file::{self, FileId},
    procfs,
    root::Root,
    system,
};
use sensor_policy::{Caller, Mode, Plan, Rule, Ruling};

use self::{
    bits::Bits,
    files::LockedFiles,
    grants::{Grantor, Grants},
    share::Share,
    wanted::{against_loader, whole_drift},
};
use crate::enforcement::{
    changes::WatchedFiles,
    coverage::{Coverage, Disk, Node},
    guard::{Guard, Openers},
    names::Aliases,
    programs::Executable,
};

/// With this many grants, those of the execs that have ended are dropped.
const MAX_GRANTS: usize = 1024;

pub struct Locks {
    openers: Arc<Openers>,
    guard: Arc<Guard>,
    /// What its entries are kept under.
    owner: u64,
    bits: Bits,
    files: LockedFiles,
    grants: Grants,
    /// For the grants that only a tenant's rules need.
    tenant_grants: Share,
    /// The number of grants at which they are next looked through.
    prune_at: usize,
    /// What the kernel has, if the container has any ruling there.
    container: Option<Container>,
    /// The symlinks that the directories' locks were made for.
    aliases: Arc<Aliases>,
    /// Why `deny_changes` is not in force, or only in part.
    pub gap: Option<String>,
}

fn lsm(openers: &Openers) -> Option<&Lsm> {
    Some(&openers.tracker.tables.as_ref()?.lsm)
}

fn loaders(root: &Root) -> [u64; 4] {
    const PATHS: [&str; 5] = [
        "/lib64/ld-linux-x86-64.so.2",
        "/lib/ld-linux-aarch64.so.1",
        "/lib/ld-linux.so.2",
        "/lib/ld-musl-x86_64.so.1",
        "/lib/ld-musl-aarch64.so.1",
    ];
    let found = PATHS.iter().filter_map(|path| root.resolve(path.as_ref()).ok());
    let mut numbers = found.filter_map(|it| Some(file::attributes(it.as_fd()).ok()?.inode.number));
    std::array::from_fn(|_| numbers.next().unwrap_or(0))
}

impl Locks {
    pub fn new(openers: &Arc<Openers>, guard: &Arc<Guard>) -> Self {
        static NEXT_OWNER: AtomicU64 = AtomicU64::new(1);
        let owner = NEXT_OWNER.fetch_add(1, Relaxed);
        Self {
            owner,
            openers: Arc::clone(openers),
            guard: Arc::clone(guard),
            bits: Bits::NONE,
            files: LockedFiles::new(owner),
            grants: Grants::default(),
            tenant_grants: Share::of(&share::GRANTS),
            prune_at: MAX_GRANTS,
            container: None,
            aliases: Arc::default(),
            gap: None,
        }
    }

    /// The rulings that need the programs, as far as those are there.
    fn attach<'p>(&mut self, plan: &'p Plan) -> Vec<&'p Ruling> {
        let attach = |hooks| {
            lsm(&self.openers).ok_or("eBPF is not in use").and_then(|lsm| lsm.attach(hooks))
        };
        let mut rulings: Vec<_> =
            plan.rulings().iter().filter(|it| it.denying_changes().is_some()).collect();
        if !rulings.is_empty()
            && let Err(cause) = attach(Hooks::Changes)
        {
            self.gap = Some(format!("changes are reported, but not denied: {cause}"));
            rulings.clear();
        }
        if plan.mode == Mode::Protect
            && whole_drift(plan).next().is_some()
            && attach(Hooks::Execs).is_ok()
        {
            rulings.extend(whole_drift(plan));
        }
        rulings
    }

    /// Puts the files' plan in force. Whoever is allowed before and after is never refused.
    pub fn adopt(&mut self, files: &mut WatchedFiles<Disk>) {
        let plan = Arc::clone(files.plan());
        self.gap = None;
        let rulings = self.attach(&plan);
        let openers = Arc::clone(&self.openers);
        let Some(tables) = openers.tracker.tables.as_ref() else { return };
        if rulings.is_empty() || !openers.guards.is_current(&self.guard) {
            files.coverage.index.touched = None;
            return self.withdraw();
        }
        self.bits = self.bits.next(&rulings);
        if rulings.iter().any(|ruling| self.bits.of(ruling) == 0) {
            self.gap = Some("only 64 rules of one container can deny changes".to_owned());
        }
        tables.set_urgent(self.guard.workload.cgroup, plan.needs_grants);
        self.grant_all(&tables.lsm, files);
        let coverage = &mut files.coverage;
        coverage.index.touched.get_or_insert_default();
        self.update(coverage, self.files.ids().chain(coverage.index.ids_where(|_| true)).collect());
        let container = self.container_for(&plan, &coverage.tree.root);
        self.container = Some(container);
        if let Err(error) = tables.lsm.containers.put(self.guard.workload.cgroup.0, container) {
            self.container = None;
            self.gap = Some(format!("changes are reported, but not denied: {error}"));
        }
    }

    fn container_for(&self, plan: &Plan, root: &Root) -> Container {
        let workload = &self.guard.workload;
        Container {
            owner: self.owner,
            started: self.guard.provenance.first_new_time(),
            first_born_before: workload.start.born + procfs::tick(),
            memfd: self.bits.of_all(whole_drift(plan)),
            loader: self.bits.of_all(against_loader(plan)),
            loaders: self.container.map_or_else(|| loaders(root), |known| known.loaders),
            first_pid: workload.start.pid,
            denies: (plan.mode == Mode::Protect).into(),
        }
    }

    /// Whether the programs deny an exec from a memfd, and a new program that the loader is to run.
    pub fn denied_execs(&self) -> [bool; 2] {
        self.container.map_or([false; 2], |it| [it.memfd != 0, it.loader != 0])
    }

    fn grantor<'a>(&self, files: &'a WatchedFiles<Disk>) -> Grantor<'a> {
        let WatchedFiles { coverage, executables, .. } = files;
        Grantor {
            owner: self.owner,
            workload: coverage.workload(),
            executables,
            root: &coverage.tree.root,
        }
    }

    fn entries<'p>(&self, plan: &'p Plan) -> impl Iterator<Item = (&'p Caller, u64)> {
        let known = plan
            .all_rulings()
            .filter(|it| it.is_judged_in_kernel())
            .map(|it| (it, self.bits.of(it)));
        let known = known.filter(|(_, bit)| *bit != 0);
        known.flat_map(|(ruling, bit)| ruling.callers().iter().map(move |caller| (caller, bit)))
    }

    fn runs<'a>(
        &self,
        files: &WatchedFiles<Disk>,
        records: impl Iterator<Item = &'a ProcessRecord>,
    ) -> Grants {
        let mut grants = Grants::default();
        for ProcessRecord { header, program } in records {
            let executable = Executable::read(&files.executables, program, header.pid);
            let has_changed = !executable.came_from().is_untouched();
            for (caller, bit) in
                self.entries(files.plan()).filter(|(it, _)| has_changed || !it.args.is_empty())
            {
                if executable.was_started_as(caller) {
                    grants.add_run(&self.grantor(files), caller, bit, program);
                }
            }
        }
        grants
    }

    fn grant_all(&mut self, lsm: &Lsm, files: &WatchedFiles<Disk>) {
        let plan = files.plan();
        let running = match &self.guard.cgroup {
            Some(cgroup) if plan.needs_grants => self.openers.tracker.processes_in(cgroup),
            _ => Vec::new(),
        };
        let mut grants = self.runs(files, running.iter());
        for (caller, bit) in self.entries(plan).filter(|(it, _)| it.args.is_empty()) {
            grants.add_entry(&self.grantor(files), caller, bit);
        }
        self.write_grants(lsm, &mut grants, 0);
        self.prune_at = MAX_GRANTS.max(2 * grants.count());
        std::mem::replace(&mut self.grants, grants).withdraw(lsm, &self.grants);
    }

    /// `staying` is the number of a tenant's earlier grants that stay beside these.
    fn write_grants(&mut self, lsm: &Lsm, grants: &mut Grants, staying: usize) {
        let room = |wanted| self.tenant_grants.resize(staying + wanted) - staying;
        let limited = grants.limit_tenants(self.bits.of_base(), room);
        self.gap = self.gap.take().or(grants.write(lsm).and(limited).err());
    }

    /// Takes in a program that has just begun.
    pub fn grant(&mut self, files: &WatchedFiles<Disk>, record: &ProcessRecord) {
        let openers = Arc::clone(&self.openers);
        let Some(lsm) = lsm(&openers) else { return };
        if self.container.is_none() {
            return;
        }
        let mut grants = self.runs(files, [record].into_iter());
        self.write_grants(lsm, &mut grants, self.tenant_grants.size());
        self.grants.unite(grants);
        if self.grants.count() >= self.prune_at {
            self.grant_all(lsm, files);
        }
    }

    /// Locks and unlocks the files and directories that have changed since it was last called.
    pub fn follow(&mut self, coverage: &mut Coverage<Disk>) {
        self.update(coverage, HashSet::new());
    }

    /// The same, and for these `others` too.
    fn update(&mut self, coverage: &mut Coverage<Disk>, mut others: HashSet<FileId>) {
        let Some(touched) = coverage.index.touched.as_mut().map(std::mem::take) else { return };
        let aliases = self.guard.aliases.load_full();
        if !Arc::ptr_eq(&std::mem::replace(&mut self.aliases, aliases), &self.aliases) {
            others.extend(coverage.index.ids_where(Node::is_directory));
        }
        let openers = Arc::clone(&self.openers);
        let Some(lsm) = lsm(&openers) else { return };
        for &id in touched.union(&others) {
            match coverage.index.get(id) {
                None => self.files.clear(lsm, id),
                Some(node) => {
                    if let Err(why) = self.lock(lsm, coverage, node, touched.contains(&id)) {
                        let path = node.paths.first().map_or(Path::new("a file"), |path| path);
                        self.gap.get_or_insert_with(|| {
                            format!("{}: {why}", sensor_text::text::path(path).escape_debug())
                        });
                    }
                }
            }
        }
    }

    /// One that `is_touched` may be a new file with a deleted one's number, so its lock gets a new time.
    fn lock(
        &mut self,
        lsm: &Lsm,
        coverage: &Coverage<Disk>,
        node: &Node,
        is_touched: bool,
    ) -> Result<(), String> {
        let id = node.target.id;
        let bit = |ruling: &Ruling| ruling.denying_changes().map_or(0, |_| self.bits.of(ruling));
        let locks = if node.is_directory() {
            wanted::of_directories(&coverage.needs, &node.paths, bit)
        } else {
            wanted::of_file(&coverage.needs, &node.names(), bit)
        };
        if locks.base.is_empty() && locks.tenant.is_empty() {
            self.files.clear(lsm, id);
            return Ok(());
        }
        let known = self.files.number_of(id);
        let opened = if is_touched || known.is_none() { coverage.open(id) } else { None };
        let number = match (known, opened) {
            (Some(known), None) => known,
            // The time is taken while the file is kept open.
            (_, Some((fd, _))) => {
                let file = lsm.identify(fd.as_fd());
                (
                    file.map_err(|error| format!("it cannot be locked: {error}"))?,
                    system::monotonic_now(),
                )
            }
            // It is locked when it is found again.
            (None, None) => return Ok(()),
        };
        self.files.set(lsm, id, number, locks)
    }

    /// The rules that these bits stand for.
    pub fn rules(&self, bits: u64) -> impl Iterator<Item = &Arc<Rule>> {
        self.bits.rules(bits)
    }

    pub fn id_of(&self, file: File) -> Option<FileId> {
        self.files.id_of(file)
    }

    /// Asks the programs whether they would find a file locked. The error says why not.
    pub fn prove(&self, coverage: &Coverage<Disk>, id: FileId) -> Result<(), String> {
        let lsm = lsm(&self.openers).ok_or("eBPF is not in use")?;
        let (file, _) = coverage.open(id).ok_or("the file cannot be found")?;
        match lsm.is_locked(self.guard.workload.cgroup, file.as_fd()) {
            Ok(true) => Ok(()),
            // Nobody can change it by this mount, and the kernel says so before it asks the programs.
            Err(error) if error.raw_os_error() == Some(libc::EROFS) => Ok(()),
            Ok(false) => {
                Err("the kernel has no lock on the file, so its changes are not denied".to_owned())
            }
            Err(error) => Err(format!("the call did not reach the LSM programs: {error}")),
        }
    }

    fn withdraw(&mut self) {
        let Some(tables) = &self.openers.tracker.tables else { return };
        let cgroup = self.guard.workload.cgroup;
        if self.container.take().is_some()
            && tables.lsm.containers.remove_if(cgroup.0, |it| it.owner == self.owner)
        {
            tables.set_urgent(cgroup, false);
        }
        Vec::from_iter(self.files.ids())
            .into_iter()
            .for_each(|id| self.files.clear(&tables.lsm, id));
        std::mem::take(&mut self.grants).withdraw(&tables.lsm, &Grants::default());
        self.tenant_grants.resize(0);
        self.bits = Bits::NONE;
    }
}

impl Drop for Locks {
    fn drop(&mut self) {
        self.withdraw();
    }
}
