//! `adaptive`.

use super::{DAY, HOUR, Scene, json};

#[tokio::test(start_paused = true)]
async fn polls_move_to_the_hour_of_change_and_stay_there_after_a_restart() {
    // It changes each day at 14:10 UTC.
    let change = 6 * HOUR + 600;
    let config = "[api.a]\nurl = 'http://a/'\nevery = '1h'\nadaptive = true";
    let mut scene = Scene::lone(config, move |request| json((request.at as u64 + DAY - change) / DAY)).await;
    scene.until(20 * DAY).await;
    let learnt = scene.status("a").polls_by_half_hour.unwrap();
    assert!(learnt[28] > 3.0 && learnt[4] < 1.0, "{learnt:?}");
    scene.restart().await;
    assert_eq!(scene.status("a").polls_by_half_hour.unwrap(), learnt);

    scene.until(25 * DAY).await;
    let polls: Vec<_> = scene.times("/").into_iter().filter(|&at| at >= 20 * DAY).collect();
    let delay = |day| polls.iter().find_map(|at| at.checked_sub(day * DAY + change)).unwrap();
    assert!((20..25).map(delay).sum::<u64>() / 5 < HOUR / 4);
    assert!(polls.len().abs_diff(120) <= 3, "{}", polls.len());
    assert!(scene.gaps("/").iter().all(|&gap| gap <= 3.0 * HOUR as f64));
}

#[tokio::test(start_paused = true)]
async fn a_source_that_always_changes_gets_as_many_requests_from_the_first_day_on() {
    let config = "[api.a]\nurl = 'http://a/'\nevery = '5m'\nadaptive = true";
    let scene = Scene::lone(config, |request| json(request.at)).await;
    scene.until(3 * DAY).await;
    let polls = [0, 1, 2].map(|day| scene.times("/").iter().filter(|&at| at / DAY == day).count());
    assert!(polls.iter().all(|polls| polls.abs_diff(288) <= 8), "{polls:?}");
}
