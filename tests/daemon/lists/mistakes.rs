//! What `check` says about lists.

use crate::polling::site::assert_mentions;
use crate::support::{Output, Project};

async fn check(keys: &str) -> Output {
    let config =
        format!("host.'a.example'.rate = '1/s'\n[api.list]\nurl = 'http://b.example'\n[api.a]\n{keys}");
    Project::new(&config).env("KEY", "a key").run(&["check"]).await
}

#[tokio::test]
async fn each_mistake_has_its_remedy() {
    let listed = |keys| format!("for_each = '{{{{ api.list }}}}'\n{keys}");
    for (keys, words) in [
        ("url = 'http://a.example/{{ item }}'".into(), "for_each"),
        ("url = 'http://a.example'\njq = '$item.id'".into(), "for_each"),
        ("url = 'http://a.example/{{ page }}'".into(), "has `pages`"),
        ("url = 'http://a.example/{{ page }}'\npages.next = '$.next'".into(), "pages.start"),
        ("url = 'http://{{ page }}/'\npages.next = 'page'".into(), "cannot choose"),
        ("url = 'http://a.example'\npages = { next = 'link', start = 1 }".into(), "no place"),
        ("url = 'http://a.example'\nvalue = 1".into(), "makes none"),
        ("url = 'http://a.example'\nfor_each = 'api.list'".into(), "one placeholder"),
        ("url = \"http://a.example/{{ 'a' | hmac(env.KEY, 'sha256') }}\"".into(), "key before its algorithm"),
        (listed("url = 'http://{{ item }}.example/'\nheaders.X-Key = 'k'"), "origins"),
        (listed("url = 'http://a.example{{ item }}'\nquery.k = '{{ env.KEY }}'"), "origins"),
        (listed("url = '{% set u = item %}{{ u }}?api_key=k'"), "origins"),
        (listed("url = '{{ item }}'\njson.password = 'k'"), "origins"),
    ] {
        let output = check(&keys).await;
        assert_ne!(output.code, Some(0), "{keys}");
        assert_mentions(&output.stderr, &[words]);
    }
}

#[tokio::test]
async fn a_template_may_have_its_own_item_and_the_config_its_own_hosts() {
    check("url = 'http://a.example/{% for item in [1] %}{% set page = item %}{{ page }}{% endfor %}'")
        .await
        .success();
    check("for_each = ['eu', 'us']\nurl = 'http://{{ item }}.example'\nbearer = 'k'").await.success();
}

#[tokio::test]
async fn the_rate_warning_counts_the_items_that_it_can() {
    let warning = async |items| {
        check(&format!("for_each = {items}\nurl = 'http://a.example/'\nevery = '2s'")).await.stderr
    };
    assert_mentions(&warning("'{{ api.list }}'").await, &["cannot count the items", "allows 2 requests"]);
    assert_mentions(&warning("[1, 2, 3]").await, &["needs 1.5 requests"]);
}
