//! Runs a curl command, imports it, fetches the entry, and compares.

use serde_json::{Value, json};

use crate::support::{Output, Project};

/// What every server gives to a request that it likes.
pub const BODY: &str = r#"{"ok":true}"#;

#[derive(Clone, Copy)]
pub enum Expected {
    /// Both get [`BODY`].
    Same,
    /// freshd fails with these words, and the manual lists the case. Some releases of curl fail too.
    Refused(&'static [&'static str]),
}

/// The variables that the commands may use.
pub fn project() -> Project {
    Project::empty().env("ID", "admin").env("SECRET", "pässword").env("TOKEN", "t0ken")
}

/// What is wrong, if anything is.
pub async fn compare(project: &Project, command: &str, expected: Expected) -> Result<(), String> {
    let mut bash = project.program("bash");
    bash.args(["-c", &format!("{command} --silent --show-error --max-time 20")]);
    let curl = Output::of(bash).await;
    let entry = project.run(&["import", "--name", "a", command]).await.success();
    project.write("apis.toml", &entry);
    let freshd = project.run(&["try", "a"]).await;

    let got_body = |output: &Output| {
        let value = serde_json::from_str::<Value>(&output.stdout);
        output.code == Some(0) && value.is_ok_and(|value| value == json!({ "ok": true }))
    };
    let agrees = match expected {
        Expected::Same => got_body(&curl) && got_body(&freshd),
        Expected::Refused(words) => {
            let error = freshd.stderr.lines().rfind(|line| line.starts_with("error:")).unwrap_or("");
            freshd.code == Some(1) && words.iter().all(|word| error.contains(word))
        }
    };
    if agrees { Ok(()) } else { Err(format!("{command}\n{entry}curl: {curl:?}\nfreshd: {freshd:?}")) }
}
