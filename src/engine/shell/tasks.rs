//! Every task of the engine starts here, so that a stop can wait for them all.

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub type Spawner = Box<dyn Fn(BoxFuture<'static, ()>) + Send + Sync>;

pub struct Tasks {
    pub stopping: CancellationToken,
    spawner: Spawner,
    tracker: TaskTracker,
}

impl Tasks {
    pub fn new(spawner: Spawner) -> Self {
        Self { stopping: CancellationToken::new(), spawner, tracker: TaskTracker::new() }
    }

    /// Runs `work` until it ends or the engine stops.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.spawn_to_end(self.stopping.clone().run_until_cancelled_owned(work).map(drop));
    }

    /// A stop waits for `work`.
    pub fn spawn_to_end(&self, work: impl Future<Output = ()> + Send + 'static) {
        (self.spawner)(Box::pin(self.tracker.track_future(work)));
    }

    pub async fn stop(&self) {
        self.stopping.cancel();
        self.tracker.close();
        self.tracker.wait().await;
    }
}
