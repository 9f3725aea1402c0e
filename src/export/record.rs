//! Records live traffic to a trace file that `pushpace simulate`, `fit` and `plan` read.
//!
//! The file is CSV with the header `arrival_s,service_s`. Arrivals are origins, in seconds from
//! the buffer's building. A row is written when its item's stay ends, so rows are not in order of
//! arrival, and an item that was never handled has an empty service time.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded};

use crate::time::{Nanos, SECOND, seconds};
use crate::tuner::TraceHook;

const HEADER: &[u8] = b"arrival_s,service_s\n";
const ROWS_IN_FLIGHT: usize = 1 << 15;
/// The writer looks for rows rather than being woken, so that recording makes no system call.
const POLL: Duration = Duration::from_millis(10);

type Row = (i128, Option<Nanos>);

#[derive(Debug, Default)]
struct Progress {
    written: AtomicU64,
    skipped: AtomicU64,
    stop: AtomicBool,
}

/// A trace file and the thread that writes it. Give it to one buffer with
/// [`Builder::record`](crate::Builder::record).
///
/// It never holds the buffer up: rows that the disk cannot take in time are counted as skipped.
/// Whole rows are written every 10 ms, so the file is readable after a crash or a full disk.
///
/// ```
/// # use pushpace::{Buffer, record::Recorder};
/// # let path = std::env::temp_dir().join(format!("pushpace-doc-{}.csv", std::process::id()));
/// let recorder = Recorder::create(&path)?;
/// let (tx, rx) = Buffer::builder("orders").record(&recorder).build()?;
/// tx.try_send("an order")?;
/// drop(rx.try_recv());
/// assert_eq!(recorder.finish()?, 1);
/// # std::fs::remove_file(path)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Recorder {
    rows: Sender<Row>,
    progress: Arc<Progress>,
    writer: Option<JoinHandle<io::Result<()>>>,
}

impl Recorder {
    /// Creates the file and starts its writer thread.
    ///
    /// # Errors
    ///
    /// If the file exists already, or cannot be written.
    pub fn create(path: impl AsRef<Path>) -> io::Result<Self> {
        let path = path.as_ref();
        let named = |error: io::Error| {
            io::Error::new(error.kind(), format!("cannot record to {}: {error}", path.display()))
        };
        File::create_new(path).and_then(Self::start).map_err(named)
    }

    fn start(mut file: impl Truncate + Send + 'static) -> io::Result<Self> {
        file.write_all(HEADER)?;
        let (rows, inbox) = bounded(ROWS_IN_FLIGHT);
        let progress = Arc::new(Progress::default());
        let shared = Arc::clone(&progress);
        let writer = thread::Builder::new()
            .name("pushpace-recorder".into())
            .spawn(move || write_rows(file, &inbox, &shared))?;
        Ok(Self { rows, progress, writer: Some(writer) })
    }

    /// Rows in the file.
    pub fn written(&self) -> u64 {
        self.progress.written.load(Ordering::Relaxed)
    }

    /// Rows that were left out, because the writer was behind or the disk had failed.
    pub fn skipped(&self) -> u64 {
        self.progress.skipped.load(Ordering::Relaxed)
    }

    /// Writes what is on its way, stops, and returns how many rows the file holds. Dropping the
    /// recorder does the same without the result. Both block for one last write.
    ///
    /// # Errors
    ///
    /// The first error in writing, after which every row was skipped.
    pub fn finish(mut self) -> io::Result<u64> {
        self.stop().map(|()| self.written())
    }

    pub(crate) fn tap(&self) -> TraceHook {
        let (rows, progress) = (self.rows.clone(), Arc::clone(&self.progress));
        Box::new(move |arrival, service| {
            if rows.try_send((arrival, service)).is_err() {
                progress.skipped.fetch_add(1, Ordering::Relaxed);
            }
        })
    }

    fn stop(&mut self) -> io::Result<()> {
        let Some(writer) = self.writer.take() else {
            return Ok(());
        };
        self.progress.stop.store(true, Ordering::Release);
        writer.thread().unpark();
        (writer.join()).unwrap_or_else(|_| Err(io::Error::other("the writer thread panicked")))
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.stop().ok();
    }
}

trait Truncate: Write {
    fn truncate(&mut self, length: u64) -> io::Result<()>;
}

impl Truncate for File {
    fn truncate(&mut self, length: u64) -> io::Result<()> {
        self.set_len(length)
    }
}

fn write_rows(
    mut file: impl Truncate,
    inbox: &Receiver<Row>,
    progress: &Progress,
) -> io::Result<()> {
    let (mut text, mut length, mut health) = (Vec::new(), HEADER.len() as u64, Ok(()));
    loop {
        let is_last = progress.stop.load(Ordering::Acquire);
        let mut rows = 0;
        text.clear();
        for (arrival, service) in inbox.try_iter().take(ROWS_IN_FLIGHT) {
            rows += 1;
            write!(text, "{:.9},", arrival as f64 / SECOND as f64)?;
            match service {
                Some(service) => writeln!(text, "{:.9}", seconds(service))?,
                None => writeln!(text)?,
            }
        }
        if health.is_ok() {
            health = file.write_all(&text).inspect_err(|_| drop(file.truncate(length)));
            length += text.len() as u64;
        }
        let tally = if health.is_ok() { &progress.written } else { &progress.skipped };
        tally.fetch_add(rows, Ordering::Relaxed);
        if is_last {
            return health;
        }
        if inbox.is_empty() {
            thread::park_timeout(POLL);
        }
    }
}

#[cfg(test)]
mod tests {
    use parking_lot::Mutex;

    use super::*;

    #[derive(Clone)]
    struct SmallDisk(Arc<Mutex<Vec<u8>>>, usize);

    impl Write for SmallDisk {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            let mut held = self.0.lock();
            let fits = bytes.len().min(self.1 - held.len());
            held.extend(&bytes[..fits]);
            if fits == 0 { Err(io::ErrorKind::StorageFull.into()) } else { Ok(fits) }
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    impl Truncate for SmallDisk {
        fn truncate(&mut self, length: u64) -> io::Result<()> {
            self.0.lock().truncate(length as usize);
            Ok(())
        }
    }

    #[test]
    fn a_full_disk_leaves_whole_rows_and_counts_the_rest() {
        let disk = SmallDisk(Arc::default(), 100);
        let mut recorder = Recorder::start(disk.clone()).unwrap();
        let mut tap = recorder.tap();
        (0..10).for_each(|row| tap(row, Some(SECOND)));
        assert_eq!(recorder.stop().unwrap_err().kind(), io::ErrorKind::StorageFull);
        let text = String::from_utf8(disk.0.lock().clone()).unwrap();
        assert!(text.ends_with('\n'), "{text:?}");
        assert_eq!(text.lines().count() as u64, 1 + recorder.written());
        assert_eq!(recorder.written() + recorder.skipped(), 10);
    }

    #[test]
    fn a_stuck_disk_costs_rows_and_no_waiting() {
        let disk = SmallDisk(Arc::default(), usize::MAX);
        let mut recorder = Recorder::start(disk.clone()).unwrap();
        let stuck = disk.0.lock();
        let mut tap = recorder.tap();
        let rows = 3 * ROWS_IN_FLIGHT as u64;
        (0..rows).for_each(|row| tap(row.into(), None));
        assert!(recorder.skipped() >= ROWS_IN_FLIGHT as u64);
        drop(stuck);
        recorder.stop().unwrap();
        assert_eq!(recorder.written() + recorder.skipped(), rows);
    }
}
