//! The image's entry point, user and volumes, in namespaces.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;
use tokio::process::Command;

use crate::support::{Daemon, Output, Project, Upstream, repository, until};

const USER: u32 = 7370;
const SERVER: &str = "[server]\nstate_dir = '/var/lib/freshd'";

/// With a state volume that belongs to root.
fn pod(config: &str, group: u32, mode: u32) -> Project {
    let project = Project::empty().env("BINARY", Project::binary().to_str().unwrap());
    project.write("config/apis.toml", format!("{SERVER}\n{config}"));
    fs::create_dir_all(project.path(".freshd/lost+found")).unwrap();
    chown(project.path(".freshd"), Some(0), Some(group)).unwrap();
    fs::set_permissions(project.path(".freshd"), Permissions::from_mode(mode)).unwrap();
    project
}

fn container(project: &Project, arguments: &[&str]) -> Command {
    let dockerfile = fs::read_to_string(repository("Dockerfile")).unwrap();
    let entry_point = dockerfile.lines().find_map(|line| line.strip_prefix("ENTRYPOINT ")).unwrap();
    let mut command = project.program("unshare");
    command.args(["--mount", "--pid", "--kill-child"]).arg(repository("tests/peers/deploy/container.sh"));
    command.args(serde_json::from_str::<Vec<String>>(entry_point).unwrap()).args(arguments);
    command
}

async fn start(project: &Project) -> Daemon {
    Daemon::spawn(project.clone(), container(project, &["run", "--listen", "127.0.0.1:0"])).await
}

fn children(pid: u32) -> Vec<u32> {
    let parent_of = |child: &u32| {
        let status = fs::read_to_string(format!("/proc/{child}/status")).ok()?;
        status.lines().find_map(|line| line.strip_prefix("PPid:")?.trim().parse().ok())
    };
    let all = fs::read_dir("/proc").unwrap().flatten().filter_map(|it| it.file_name().to_str()?.parse().ok());
    all.filter(|child| parent_of(child) == Some(pid)).collect()
}

/// Sends SIGTERM to process 1 of the container, since `unshare` passes none on.
async fn stop(daemon: Daemon) {
    kill_process(Pid::from_raw(children(daemon.pid())[0].cast_signed()).unwrap(), Signal::TERM).unwrap();
    daemon.ends_well().await;
}

fn files(project: &Project) -> Vec<std::path::PathBuf> {
    let all = fs::read_dir(project.path(".freshd")).unwrap().map(|file| file.unwrap().path());
    all.filter(|path| path.is_file()).collect()
}

#[tokio::test]
#[ignore = "needs root and tini"]
async fn it_starts_on_a_volume_of_root_s_and_keeps_its_files_private() {
    for (group, mode) in [(USER, 0o2775), (0, 0o777), (USER, 0o3777)] {
        let project = pod("", group, mode);
        let daemon = start(&project).await;
        daemon.send(http::Method::PUT, "/v1/values/kept", &json!(1)).await.expect(201);
        stop(daemon).await;
        // As the kubelet does for `fsGroup`, at each mount.
        for file in files(&project) {
            assert_eq!(fs::metadata(&file).unwrap().mode() & 0o777, 0o600, "{file:?}");
            fs::set_permissions(file, Permissions::from_mode(0o660)).unwrap();
        }

        // Sealing rewrites the database, with no folder for temporary files.
        project
            .write("config/apis.toml", format!("{SERVER}\n[store]\nencryption_key = 'sixteen characters'"));
        let daemon = start(&project).await;
        assert_eq!(daemon.value("kept").await, 1);
        for file in files(&project) {
            let found = fs::metadata(&file).unwrap();
            assert_eq!((found.uid(), found.mode() & 0o777), (USER, 0o600), "{file:?}");
        }
    }
}

#[tokio::test]
#[ignore = "needs root and tini"]
async fn an_admin_key_that_another_user_has_planted_is_refused() {
    let project = pod("", 0, 0o777);
    project.write(".freshd/admin.key", "known to another");
    chown(project.path(".freshd/admin.key"), Some(1234), None).unwrap();
    let output = Output::of(container(&project, &["run", "--listen", "127.0.0.1:0"])).await;
    assert!(
        output.code == Some(1) && output.stderr.contains("admin.key belongs to another user"),
        "{output:?}"
    );
}

#[tokio::test]
#[ignore = "needs root and tini"]
async fn jq_hooks_and_try_work_on_a_read_only_root_and_no_orphan_stays() {
    let upstream = Upstream::counting().await;
    let hook = "['sh', '-c', '(sleep 0.2; echo >>/var/lib/freshd/orphans) >/dev/null 2>&1 &']";
    let entry =
        format!("[api.e]\nurl = '{}'\njq = '.n * 2'\nmin_gap = 0\non_change.command = {hook}", upstream.url);
    let project = pod(&entry, USER, 0o2775);
    assert_eq!(Output::of(container(&project, &["try", "e"])).await.success(), "2\n");

    let daemon = start(&project).await;
    assert_eq!(daemon.value("e").await, 4);
    until("an orphan has ended", async || project.path(".freshd/orphans").exists()).await;
    let init = children(daemon.pid())[0];
    until("only the daemon is left", async || children(init).len() == 1).await;
    stop(daemon).await;
    assert!(!project.path(".freshd/address").exists());
}

#[tokio::test]
#[ignore = "needs root"]
async fn a_used_volume_that_stops_the_start_is_to_be_mended_and_not_left() {
    for (mishap, told) in [
        ("head -c 2M /dev/zero >>volume/reserve", ["full", "free some space"]),
        ("mount -o remount,ro volume", ["Read-only", "mount it writable"]),
        ("touch volume/other", ["\"other\"", "refresh tokens"]),
        ("chown 1234 volume/lock", ["lock", "chown"]),
    ] {
        let project = Project::new("").start().await.stop().await;
        let script = format!(
            "mkdir volume; mount -t tmpfs -o size=1m none volume; cp -p .freshd/* .freshd/.gitignore volume
             {mishap} 2>/dev/null; exec \"$0\" run --state-dir volume --listen 127.0.0.1:0"
        );
        let mut command = project.program("unshare");
        command.args(["--mount", "sh", "-c", &script]).arg(Project::binary());
        let Output { code, stderr, .. } = Output::of(command).await;
        assert!(code == Some(1) && told.iter().all(|words| stderr.contains(words)), "{mishap}: {stderr}");
    }
}
