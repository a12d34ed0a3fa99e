//! Shares loaded columns among backends. The first that needs one copies it from the store to a
//! file, and each maps that file, so the kernel keeps one copy and evicts it when memory is short.
//!
//! The files are only a cache, in the server's folder for temporary files: a restart empties it and
//! backups skip it. A name has the sample's random id, so its content never changes, and no lock is
//! needed. Backends that make the same file at once write the same bytes to the same draft.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use pgrx::PgXactCallbackEvent;
use pgrx::pg_sys::Oid;

use super::pieces::Place;
use crate::pg::catalog;
use crate::pg::mapping::Mapping;
use crate::sample::FORMAT;

/// A backend runs in the data directory.
const ROOT: &str = "base/pgsql_tmp/pgsql_tmp_selectivity";

/// A choice, which keeps the cost of a sweep from growing with the square of the samples.
const SWEEP_EVERY: Duration = Duration::from_secs(60);

fn database_folder() -> PathBuf {
    Path::new(ROOT).join(catalog::database().to_u32().to_string())
}

fn folder(relation: Oid) -> PathBuf {
    database_folder().join(relation.to_u32().to_string())
}

/// Removes a table's files, now and when the transaction ends: until then other backends may make
/// them again from the old values, and this one from values that are rolled back. Those that are
/// mapped stay readable.
pub fn remove(relation: Oid) {
    let folder = folder(relation);
    _ = fs::remove_dir_all(&folder);
    for event in [PgXactCallbackEvent::Commit, PgXactCallbackEvent::Abort] {
        let folder = folder.clone();
        pgrx::register_xact_callback(event, move || _ = fs::remove_dir_all(folder));
    }
}

/// Removes the entries of a folder whose names start with a number that is not `is_live`.
fn keep_only(folder: &Path, is_live: impl Fn(u64) -> bool) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let name = entry.file_name();
        let number = name
            .to_str()
            .and_then(|name| name.split('.').next()?.parse().ok());
        if number.is_some_and(|number| !is_live(number)) {
            _ = fs::remove_file(entry.path()).or_else(|_| fs::remove_dir_all(entry.path()));
        }
    }
}

/// Removes what no command of ours could: the files of a dropped database, and on a standby those
/// of a dropped sample.
pub fn sweep(has_sample: impl Fn(Oid) -> bool) {
    let mark = database_folder().join("swept");
    let last = fs::metadata(&mark).and_then(|mark| mark.modified());
    if last.is_ok_and(|last| last.elapsed().is_ok_and(|age| age < SWEEP_EVERY)) {
        return;
    }
    _ = fs::write(mark, []);
    let oid = |number: u64| Oid::from(number as u32);
    keep_only(Path::new(ROOT), |database| {
        catalog::has_database(oid(database))
    });
    keep_only(&database_folder(), |relation| has_sample(oid(relation)));
}

/// The file of one column of one sample.
pub struct Shared {
    folder: PathBuf,
    id: u64,
    path: PathBuf,
}

impl Shared {
    pub fn new(place: Place, id: u64, column: i16) -> Self {
        let mut folder = folder(place.relation);
        folder.extend((place.link != 0).then(|| format!("link{}", place.link)));
        let path = folder.join(format!("{id}.{column}.{FORMAT}"));
        Self { folder, id, path }
    }

    pub fn open(&self) -> Option<Mapping> {
        Mapping::of(&File::open(&self.path).ok()?).ok()
    }

    /// The files of the table's earlier samples go.
    pub fn draft(&self) -> io::Result<Draft<'_>> {
        keep_only(&self.folder, |id| id == self.id);
        let path = self.path.with_added_extension("draft");
        let create = || {
            fs::create_dir_all(&self.folder)?;
            let mut options = File::options();
            options
                .read(true)
                .write(true)
                .create(true)
                .truncate(false)
                .open(&path)
        };
        // Another backend may remove the folder between the two steps.
        let file = create().or_else(|_| create())?;
        Ok(Draft {
            shared: self,
            file,
            path,
            outcome: Ok(()),
        })
    }
}

pub struct Draft<'a> {
    shared: &'a Shared,
    file: File,
    path: PathBuf,
    outcome: io::Result<()>,
}

impl Draft<'_> {
    /// A failure is told by [`Self::map`].
    pub fn write(&mut self, start: usize, bytes: &[u8]) {
        if self.outcome.is_ok() {
            self.outcome = self.file.write_all_at(bytes, start as u64);
        }
    }

    pub fn map(&mut self) -> io::Result<Mapping> {
        std::mem::replace(&mut self.outcome, Ok(()))?;
        Mapping::of(&self.file)
    }

    /// Offers it to other backends, unless one of them has been quicker. Returns the file that they
    /// will use.
    pub fn publish(self) -> Option<Mapping> {
        // The draft's name may have passed to an unfinished file, so the link is checked first.
        let own = self
            .path
            .with_added_extension(std::process::id().to_string());
        let is_ours = || -> io::Result<bool> {
            fs::hard_link(&self.path, &own)?;
            Ok(fs::metadata(&own)?.ino() == self.file.metadata()?.ino())
        };
        if is_ours().unwrap_or(false) {
            _ = fs::hard_link(&own, &self.shared.path);
        }
        _ = fs::remove_file(own);
        self.shared.open()
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.path);
    }
}
