//! The shared segment, and the file in which it outlives a restart.

use std::cell::OnceCell;
use std::fs;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;

use super::SECOND;
use super::findings::Finding;
use super::records::{Database, Object, Statement};
use super::table::{Key, Table};
use crate::pg::shmem::{self, Carver};
use crate::pg::{bgworker, counters};

/// Any change to a record needs a new one. What was learned under another is learned again.
const FORMAT: u32 = 1;

/// Beside the server's own statistics. A backend runs in the data directory.
const FILE: &str = "pg_stat/pg_selectivity.stat";
const DRAFT: &str = "pg_stat/pg_selectivity.tmp";

/// How long a worker that was asked for has to start, and how soon one that was refused is asked for again.
const START_TIME: i64 = 2 * SECOND;

pub struct Board {
    counters: &'static [AtomicI64],
    pub databases: Table<Database>,
    pub statements: Table<Statement>,
    pub findings: Table<Finding>,
    pub objects: Table<Object>,
}

#[derive(Clone, Copy)]
pub enum Counter {
    /// Raised with each change to a `Database` that its backends must see at once.
    Version,
    /// The worker's process id, or 0.
    Worker,
    /// When a worker was last asked for, and whether that was refused.
    Asked,
    Refused,
    /// When the file was last written.
    Saved,
}

thread_local! {
    static BOARD: OnceCell<&'static Board> = const { OnceCell::new() };
}

fn lay_out(carver: &mut Carver) -> Board {
    Board {
        counters: carver.counters(Counter::Saved as usize + 1),
        databases: Table::lay_out(carver),
        statements: Table::lay_out(carver),
        findings: Table::lay_out(carver),
        objects: Table::lay_out(carver),
    }
}

/// Raises an error if there is no shared memory to be had.
pub fn attach() -> &'static Board {
    attached().unwrap_or_else(|| {
        let board = shmem::attach(FORMAT, lay_out, |board| _ = board.load());
        BOARD.with(|own| *own.get_or_init(|| Box::leak(Box::new(board))))
    })
}

pub fn attached() -> Option<&'static Board> {
    BOARD.with(|own| own.get().copied())
}

fn checksum(bytes: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new_with_initial(FORMAT);
    hasher.update(bytes);
    hasher.finalize().to_le_bytes()
}

impl Board {
    pub fn counter(&self, counter: Counter) -> &AtomicI64 {
        &self.counters[counter as usize]
    }

    /// A file that is damaged, or of another format, is none.
    /// A standby's is the primary's, from the base backup.
    fn load(&self) -> Option<()> {
        (!bgworker::is_standby()).then_some(())?;
        let file = fs::read(FILE).ok()?;
        let (bytes, _) = file
            .split_last_chunk()
            .filter(|(bytes, sum)| checksum(bytes) == **sum)?;
        let rest = self.statements.load(self.databases.load(bytes)?)?;
        self.objects.load(self.findings.load(rest)?).map(drop)
    }

    pub fn save(&self) -> std::io::Result<()> {
        self.counter(Counter::Saved)
            .store(counters::clock(), SeqCst);
        let mut bytes = Vec::new();
        self.databases.save(&mut bytes);
        self.statements.save(&mut bytes);
        self.findings.save(&mut bytes);
        self.objects.save(&mut bytes);
        bytes.extend(checksum(&bytes));
        fs::write(DRAFT, bytes)?;
        fs::rename(DRAFT, FILE)
    }

    /// Changes a database's record, and has its backends look at it again.
    pub fn tell(&self, database: Key, work: impl FnOnce(&mut Database)) {
        self.databases.update(database.only_database(), work);
        self.counter(Counter::Version).fetch_add(1, SeqCst);
    }

    /// Forgets some of a database's statements, which lets go of those that were restrained.
    pub fn forget(&self, database: Key, is_gone: impl Fn(&Key) -> bool) {
        let is_gone = |key: &Key| key.database == database.database && is_gone(key);
        self.statements.remove_all(is_gone);
        self.findings.remove_all(is_gone);
        self.tell(database, |own| own.verdicts += u64::from(own.verdicts > 0));
    }

    /// All that has been learned of it.
    pub fn forget_all(&self, database: Key) {
        self.forget(database, |_| true);
        self.objects
            .remove_all(|key| key.database == database.database);
    }

    /// Starts a worker unless there is one, or one was asked for just now. A standby has none.
    pub fn ask_for_worker(&self) {
        if self.counter(Counter::Worker).load(SeqCst) != 0 || bgworker::is_standby() {
            return;
        }
        let now = counters::clock();
        let claim = |then: i64| ((now - then).abs() >= START_TIME).then_some(now);
        if self
            .counter(Counter::Asked)
            .fetch_update(SeqCst, SeqCst, claim)
            .is_ok()
        {
            self.counter(Counter::Refused)
                .store((!bgworker::start()).into(), SeqCst);
        }
    }
}
