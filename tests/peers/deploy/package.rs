use crate::support::{Project, repository};

#[tokio::test]
#[ignore = "needs root, dpkg-dev, help2man and systemd-nspawn"]
async fn the_package_installs_runs_restarts_upgrades_and_leaves_its_state() {
    let project = Project::empty().env("DPKG_DEB_COMPRESSOR_TYPE", "none");
    let mut build = project.program(repository("contrib/deb/build"));
    let built = build.arg(Project::binary()).arg(project.folder()).output().await.unwrap();
    assert!(built.status.success(), "{}", String::from_utf8_lossy(&built.stderr));

    std::fs::copy(repository("tests/peers/deploy/lifecycle.sh"), project.path("lifecycle.sh")).unwrap();
    let booted = project.program(repository("tests/peers/deploy/boot.sh")).output().await.unwrap();
    let log = std::fs::read_to_string(project.path("lifecycle.log")).unwrap_or_default();
    assert!(booted.status.success() && log.contains("\nall is well"), "{log}\n{booted:?}");
}
