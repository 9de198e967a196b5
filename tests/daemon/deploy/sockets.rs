use std::os::unix::fs::PermissionsExt;

use crate::support::Project;

#[tokio::test]
async fn socket_mode_is_the_mode_of_the_socket() {
    for (text, mode) in [("0660", 0o660), ("600", 0o600), ("0666", 0o666)] {
        let project = Project::new(&format!("[server]\nlisten = 'unix:s'\nsocket_mode = '{text}'"));
        let _daemon = project.start_with(&["run"]).await;
        assert_eq!(project.path("s").metadata().unwrap().permissions().mode() & 0o777, mode);
        project.run(&["status"]).await.success();
    }
}

#[tokio::test]
async fn a_wrong_socket_mode_is_refused() {
    for wrong in ["660", "'0680'", "'rw-rw----'", "'4755'", "'6'"] {
        let output = Project::new(&format!("[server]\nsocket_mode = {wrong}")).run(&["check"]).await;
        assert!(output.code == Some(2) && output.stderr.contains("\"0660\""), "{output:?}");
    }
}
