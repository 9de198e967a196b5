//! Moments that chance would seldom hit, played out on purpose once the fleet is calm.

use std::time::Duration;

use tokio::time::sleep;

use super::checks::{engine, held, require};
use super::clients::put;
use super::run::{CRAMPED, Run};
use crate::engine::Wants;

const SECOND: Duration = Duration::from_secs(1);

impl Run {
    pub async fn run_drills(&mut self) {
        self.cancel_claims().await;
        self.kill_during_hook().await;
        if self.is_cramped() {
            self.read_member_when_full_and_cut_off().await;
        } else {
            self.read_sliding_value_through_outage().await;
        }
    }

    /// A reload abandons a flight at each point of its claim.
    async fn cancel_claims(&mut self) {
        for millis in (1..16).step_by(3) {
            let refreshed = engine(&self.daemons[0]);
            tokio::spawn(async move { drop(refreshed.refresh("report", false).await) });
            sleep(Duration::from_millis(millis)).await;
            self.daemons[0].edition.number ^= 1;
            engine(&self.daemons[0]).reload(self.daemons[0].edition.config()).await;
            sleep(SECOND * 3).await;
            let is_left = |(name, _): &(String, String)| name.ends_with(":report");
            self.insist(require(!self.redis.leases().iter().any(is_left), || {
                "a lease has outlived its flight".into()
            }));
        }
    }

    /// The kill comes after the value is saved, and before its hook has ended.
    async fn kill_during_hook(&mut self) {
        engine(&self.daemons[0]).refresh("report", false).await.unwrap();
        sleep(SECOND / 4).await;
        self.daemons[0].kill(&self.redis);
        self.start_daemon(0);
        sleep(SECOND).await;
        self.soon(|| self.has_outputs_caught_up()).await;
    }

    async fn read_member_when_full_and_cut_off(&mut self) {
        let reader = engine(&self.daemons[0]);
        for number in 0..CRAMPED {
            assert!(put(&reader, &format!("filler/{number}"), String::new(), Some(SECOND * 60), false).await);
        }
        self.stop_redis();
        let refusal = reader.read("city/last", Wants::default()).await.err();
        self.insist(require(refusal.is_none(), || format!("with Redis away, a new member got {refusal:?}")));
    }

    /// The outage is longer than its lifetime. Its reader restarts in it, and so forgets what it has yet to share.
    async fn read_sliding_value_through_outage(&mut self) {
        assert!(put(&engine(&self.daemons[0]), "session", "kept".into(), Some(SECOND * 6), true).await);
        for second in 0..14 {
            match second {
                1 => self.stop_redis(),
                10 => {
                    self.daemons[0].stop(&self.redis).await;
                    self.start_redis();
                    self.start_daemon(0);
                    sleep(SECOND / 2).await;
                }
                _ => {}
            }
            let is_alive = engine(&self.daemons[0]).read("session", Wants::default()).await.is_ok();
            self.insist(require(is_alive, || "a sliding value has expired while it was read".into()));
            sleep(SECOND).await;
        }
        let is_shared = || held(&self.daemons[1], "session").is_some();
        self.soon(|| require(is_shared(), || "a sliding value is not shared again".into())).await;
    }
}
