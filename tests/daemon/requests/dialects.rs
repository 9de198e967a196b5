//! Placeholders as other programs write them.

use super::check;
use crate::polling::site::{assert_mentions, polling};
use crate::support::Upstream;

#[tokio::test]
async fn a_shell_variable_is_sent_as_typed_and_the_log_warns() {
    let upstream = Upstream::counting().await;
    let daemon = polling(&upstream, "[api.a]\nurl = 'UPSTREAM'\nheaders = { X-Key = '${KEY}' }").await;
    assert_eq!(upstream.requests()[0].header("x-key"), Some("${KEY}"));
    assert_mentions(&daemon.log(), &["api.a.headers.X-Key", "${KEY}", "{{ env.KEY }}"]);
}

#[tokio::test]
async fn check_warns_of_each_foreign_placeholder_in_each_templated_field() {
    for (setting, remedy) in [
        ("query.q = ['a', '${city}']", "{{ env.city }}"),
        ("bearer = '$TOKEN'", "{{ env.TOKEN }}"),
        ("headers.Authorization = 'Token $API_KEY'", "{{ env.API_KEY }}"),
        ("json = { a = [{ b = '{{ now }} in $CITY' }] }", "{{ env.CITY }}"),
        ("form.a = '%API_KEY%'", "{{ env.API_KEY }}"),
        ("body = '$env:NAME'", "{{ env.NAME }}"),
        ("basic = { user = 'u', password = '${PASSWORD:-hunter2}' }", "{{ env.PASSWORD }}"),
        ("oauth2 = { client_id = 'c', client_secret = '!secret shop' }", "{{ env.shop }}"),
        ("jwt.key = '$(cat key.pem)'", "{{ file('key.pem') }}"),
        ("proxy = 'http://me:${PASSWORD}@127.0.0.1:9'", "{{ env.PASSWORD }}"),
        ("on_change = { url = 'URL/{env.HOOK}' }", "{{ env.HOOK }}"),
        ("bearer = '${{ env.CITY }}'", "remove the `$`"),
        ("[client.c]\nkey = '${THE_KEY_OF_THE_CLIENT}'", "{{ env.THE_KEY_OF_THE_CLIENT }}"),
    ] {
        let output = check(&format!("[api.a]\nurl = 'URL'\n{setting}")).await;
        assert_eq!(output.code, Some(0), "{}", output.stderr);
        assert_mentions(&output.stderr, &["warning", remedy]);
        assert!(!output.stderr.contains("hunter2"));
    }
}

#[tokio::test]
async fn dollars_and_percents_that_are_meant_draw_no_warning() {
    let config = r#"
        [api.a]
        url = 'URL/caf%C3%A9%2F?$filter=a&$top=1'
        json = { query = 'query($ID: ID) { a(id: $ID) }', price = '$5', typed = "{{ '${KEY}' }}" }
        basic = { user = 'u', password = 'pa$SWORD$KEY' }
        command = ['sh', '-c', 'echo ${HOME}']
    "#;
    let output = check(config).await;
    assert!(output.code == Some(0) && !output.stderr.contains("warning"), "{}", output.stderr);
}

#[tokio::test]
async fn check_refuses_a_call_that_does_not_exist_and_shows_the_spelling() {
    for (template, remedy) in [
        ("{{ now().strftime('%Y-%m-%d') }}", "now | date("),
        ("{{ now.strftime('%F') }}", "now | date("),
        ("{{ now.year }}", "now | date("),
        ("{{ utcnow() }}", "now | date("),
        ("{{ now | timestamp_custom('%F') }}", "now | date("),
        ("{{ env('CITY') }}", "env.NAME"),
        ("{{ env.CITY.upper() }}", "VALUE | upper"),
        ("{% if env.CITY.startswith('O') %}1{% endif %}", "is startingwith"),
        ("{{ 'a b'.strip() }}", "| trim"),
        ("{{ env.CITY is match('O') }}", "unknown test `match`"),
        ("{{ [1] | select('prime') | list }}", "unknown test `prime`"),
        ("{{ [1] | map('md5sum') | list }}", "unknown filter `md5sum`"),
        ("{% filter shout %}a{% endfilter %}", "unknown filter `shout`"),
    ] {
        for key in ["query.q", "on_error.url = 'URL'\non_error.headers.q"] {
            let output = check(&format!("[api.a]\nurl = 'URL'\n{key} = \"{template}\"")).await;
            assert_eq!(output.code, Some(2), "{template}");
            assert_mentions(&output.stderr, &[remedy]);
        }
    }
}

#[tokio::test]
async fn an_unknown_call_fails_its_own_entry_and_no_other() {
    let upstream = Upstream::counting().await;
    let config = r#"
        [api.bad]
        url = "UPSTREAM/{{ now().strftime('%Y-%m-%d') }}"
        [api.good]
        url = "UPSTREAM"
        query.a = "{% for n in range(2) if n is not odd or (n) %}{{ loop.cycle('x.y()', 'z') }}{% endfor %}"
        query.b = "{% macro twice(now) %}{{ now.n * 2 }}{% endmacro %}{{ twice(dict(n=2)) }}"
    "#;
    let daemon = polling(&upstream, config).await;
    assert_mentions(&daemon.failure("bad").await["message"].to_string(), &["now()", "now | date("]);
    let [request] = &upstream.requests()[..] else { panic!("{}", daemon.log()) };
    assert_eq!(request.uri.query(), Some("a=x.y%28%29z&b=4"));
}
