//! A disk that outlives a daemon, and loses what was not waited for when the daemon is killed.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::store::{Change, Codec, Receipt, Storage};

const GATHERING: Duration = Duration::from_millis(200);

/// It holds what the database would, so whatever the format leaves out is lost here too.
#[derive(Default)]
pub struct ModelDisk(Mutex<Contents>);

#[derive(Clone, Default)]
struct Contents {
    records: BTreeMap<String, Vec<u8>>,
    unwritten: VecDeque<(Instant, Change)>,
}

impl Contents {
    fn write_until(&mut self, until: Instant) {
        while let Some((_, Change { id, record })) = self.unwritten.pop_front_if(|(at, _)| *at <= until) {
            let id = id.to_string();
            match record {
                Some(record) => {
                    self.records.insert(id.clone(), Codec::default().encode(&id, record).unwrap())
                }
                None => self.records.remove(&id),
            };
        }
    }
}

impl ModelDisk {
    pub fn records(&self) -> Vec<Change> {
        let decode = |(id, bytes): (&String, &Vec<u8>)| Codec::default().decode(id, bytes.clone()).unwrap();
        self.0.lock().records.iter().map(decode).collect()
    }

    /// What the next daemon finds if this one stops cleanly now.
    pub fn after_stop(&self) -> Arc<Self> {
        self.copy_at(Instant::now() + GATHERING)
    }

    pub fn after_kill(&self) -> Arc<Self> {
        self.copy_at(Instant::now())
    }

    fn copy_at(&self, end: Instant) -> Arc<Self> {
        let mut contents = self.0.lock().clone();
        contents.write_until(end);
        contents.unwritten.clear();
        Self(contents.into()).into()
    }
}

impl Storage for ModelDisk {
    fn save_soon(&self, change: Change) {
        let mut contents = self.0.lock();
        contents.write_until(Instant::now());
        contents.unwritten.push_back((Instant::now() + GATHERING, change));
    }

    fn commit(&self, changes: Vec<Change>) -> Receipt {
        changes.into_iter().for_each(|change| self.save_soon(change));
        self.0.lock().write_until(Instant::now() + GATHERING);
        let (answer, receipt) = oneshot::channel();
        answer.send(Ok(())).unwrap();
        Receipt(receipt)
    }

    fn trouble(&self) -> Option<String> {
        None
    }
}
