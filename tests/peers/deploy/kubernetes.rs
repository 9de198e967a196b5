//! `contrib/kubernetes.yaml`.

use crate::support::{Output, Project, Upstream, repository, until};

fn manifest() -> String {
    std::fs::read_to_string(repository("contrib/kubernetes.yaml")).unwrap()
}

async fn validate(manifest: &str) -> Output {
    let project = Project::empty();
    project.write("pod.yaml", manifest);
    let mut command = project.program(repository("target/peers/venv/bin/kubernetes-validate"));
    command.args(["--strict", "pod.yaml"]);
    Output::of(command).await
}

#[tokio::test]
#[ignore = "needs kubernetes-validate"]
async fn the_manifest_fits_the_schema_of_kubernetes() {
    let report = validate(&manifest()).await.success();
    assert!(report.contains("pod/app") && report.contains("configmap/freshd"), "{report}");
    assert_ne!(validate(&manifest().replace("livenessProbe", "lifeProbe")).await.code, Some(0));
}

#[tokio::test]
#[ignore = "belongs with the schema's check"]
async fn the_manifest_s_config_answers_its_probes_and_its_app() {
    let issuer = Upstream::answering(|_| axum::Json(serde_json::json!({ "access_token": "issued" }))).await;
    let manifest = manifest();
    let config = manifest.split_once("apis.toml: |").unwrap().1.split_once("\n---").unwrap().0;
    let config = (config.replace("https://auth.example.com", &issuer.url))
        .replace("/var/lib/freshd", ".freshd")
        .replace("/run/secrets/freshd/", "")
        .replace("[server]", "[server]\nrequire_key = true");
    let project = Project::new(&config).env("APP_KEY", "the-key-of-the-app");
    project.write("client-secret", "the-client-s-secret");
    let daemon = project.start().await;
    for probe in manifest.split("httpGet: { path: ").skip(1) {
        let path = probe.split_once(',').unwrap().0;
        let request = || daemon.anonymous(http::Method::GET, path).header("host", "10.0.0.7:7370");
        until(path, async || request().send().await.unwrap().status() == 200).await;
    }
    let app = Project::empty().env("FRESHD_URL", &daemon.url).env("FRESHD_KEY", "the-key-of-the-app");
    assert_eq!(app.run(&["get", "token"]).await.success(), "issued\n");
}
