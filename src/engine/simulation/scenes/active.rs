//! `active`. A scene begins at 09:00 in Paris.

use super::{DAY, EPOCH, HOUR, Scene, json};
use crate::engine::EntryState;

#[tokio::test(start_paused = true)]
async fn nothing_is_sent_outside_the_hours_but_for_a_refresh() {
    let config = r#"
        defaults = { active = "10:00-12:00", timezone = "Europe/Paris", jitter = 0 }
        [api]
        polled = { url = "http://a/in/polled", every = "50m", ttl = "2h" }
        failing = { url = "http://a/in/failing" }
        lazy = { url = "http://a/in/lazy", mode = "on_read", ttl = "1m" }
        hourly = { url = "http://a/in/hourly", cron = "30 * * * *" }
        source = { url = "http://a/source", every = "20m", active = "00:00-24:00" }
        user = { url = "http://a/in/user/{{ api.source }}" }
        always = { url = "http://a/always/{{ api.polled }}", active = "00:00-24:00" }
    "#;
    let mut scene =
        Scene::lone(config, |it| json(it.at as u64).status(if it.path == "/in/failing" { 500 } else { 200 }))
            .await;
    scene.until(60).await;
    assert!(scene.engine().is_ready());
    let status = scene.status("polled");
    assert_eq!(status.resumes_at.unwrap().0.seconds() as u64, EPOCH + HOUR);
    assert_eq!((status.next_refresh_at, scene.status("always").failures), (status.resumes_at, 0));

    while scene.now() < 2 * DAY {
        let is_active = (HOUR..3 * HOUR).contains(&(scene.now() % DAY));
        let read = scene.read("lazy").await;
        assert!(if is_active {
            read.is_ok()
        } else {
            read.unwrap_err().to_string().contains("`active` hours")
        });
        scene.until(scene.now() + 25 * 60).await;
        if scene.now() / 1500 % 10 == 0 {
            scene.restart().await;
        }
    }
    assert!(
        scene.times("/in").iter().all(|at| (HOUR..3 * HOUR).contains(&(at % DAY))),
        "{:?}",
        scene.times("/in")
    );
    assert_eq!(scene.times("/in/polled")[..4], [HOUR, HOUR + 3000, HOUR + 6000, DAY + HOUR]);
    assert_eq!((scene.times("/always")[0], scene.status("polled").state), (HOUR, EntryState::Expired));
    scene.engine().refresh("polled", false).await.unwrap();
    assert_eq!(scene.times("/in/polled").last(), Some(&scene.now()));
}

#[tokio::test(start_paused = true)]
async fn requests_that_are_queued_when_the_hours_end_wait_for_the_next() {
    let config = r#"
        host.a.rate = "1/m"
        defaults = { active = "08:00-08:02", timezone = "UTC", every = "2d" }
        [api]
        list = { url = "http://a/{{ item }}", for_each = [1, 2, 3, 4] }
    "#;
    let scene = Scene::lone(config, |request| json(&request.path[1..])).await;
    scene.until(DAY + HOUR).await;
    assert_eq!(scene.times("/"), [0, 61, DAY, DAY + 61]);
    assert_eq!(
        (scene.read("list").await.unwrap().to_string(), scene.engine().stats.failures.total()),
        ("[1,2,3,4]".into(), 0)
    );
}

#[tokio::test(start_paused = true)]
async fn the_hours_follow_a_clock_that_is_set_back() {
    let config = "[api.a]\nurl = 'http://a/'\nactive = '07:00-07:30'\ntimezone = 'UTC'";
    let scene = Scene::lone(config, |_| json(1)).await;
    scene.until(10).await;
    scene.wall.step(-2 * HOUR as i64);
    scene.until(2 * HOUR).await;
    assert_eq!(scene.times("/"), [HOUR]);
}

#[tokio::test(start_paused = true)]
async fn a_refresh_at_night_fetches_the_inputs_that_it_lacks() {
    let config = "defaults = { active = '12:00-13:00', timezone = 'UTC' }
        [api]
        first = { url = 'http://a/first' }
        second = { url = 'http://a/second/{{ api.first }}' }
        third = { url = 'http://a/third/{{ api.second }}' }";
    let scene = Scene::lone(config, |_| json(1)).await;
    scene.read("third").await.unwrap_err();
    scene.engine().refresh("third", false).await.unwrap();
    scene.until(3 * HOUR).await;
    assert_eq!(scene.times("/"), [0, 0, 0]);
}
