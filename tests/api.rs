//! The gRPC API of a sidecar that has tables and no router.
#![allow(clippy::unwrap_used)]

mod common;

use std::{
    path::Path,
    process::{Child, Stdio},
    time::{Duration, Instant},
};

use common::*;
use tonic::{
    Code,
    transport::{Channel, Endpoint},
};
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
    server_reflection_request::MessageRequest,
};

#[allow(dead_code)]
mod pb {
    tonic::include_proto!("routewarden.v1");
}

const VRPS: &str = "ASN,IP Prefix,Max Length,Trust Anchor\nAS1,10.0.0.0/16,24,ripe\n";

struct Sidecar {
    scratch: Scratch,
    policy: String,
    process: Child,
}

impl Sidecar {
    /// Starts one whose VRP file does not exist yet.
    fn start(state_dir: &str) -> Sidecar {
        let scratch = Scratch::new();
        let policy = scratch.file(
            "policy.toml",
            format!("asn = 64500\nstate_dir = {state_dir:?}\n[tables]\nvrps = [\"vrps.csv\"]\n"),
        );
        let process = program().args(["run", "--config", &policy]).stderr(Stdio::null()).spawn().unwrap();
        Sidecar { scratch, policy, process }
    }

    async fn channel(&self) -> Channel {
        let socket = Path::new(&self.policy).with_file_name("state/api.sock");
        let endpoint = Endpoint::from_shared(format!("unix:{}", socket.display())).unwrap();
        eventually(async || endpoint.connect().await.ok()).await
    }
}

impl Drop for Sidecar {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

async fn eventually<T>(mut attempt: impl AsyncFnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(30);
    loop {
        if let Some(found) = attempt().await {
            return found;
        }
        assert!(Instant::now() < deadline, "the condition never held");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

#[tokio::test]
async fn routes_are_validated_and_health_is_good_once_the_tables_load() {
    let sidecar = Sidecar::start("state");
    let channel = sidecar.channel().await;
    let health = async || {
        HealthClient::new(channel.clone())
            .check(HealthCheckRequest::default())
            .await
            .unwrap()
            .get_ref()
            .status()
    };
    let validate = async |prefix: &str| {
        let routes = vec![pb::Route { prefix: prefix.into(), as_path: "2 666".into() }];
        pb::routewarden_client::RoutewardenClient::new(channel.clone())
            .validate_routes(pb::ValidateRoutesRequest { routes })
            .await
    };
    assert_eq!(health().await, ServingStatus::NotServing);
    assert_eq!(validate("10.0.5.0/24").await.unwrap_err().code(), Code::FailedPrecondition);

    let file = sidecar.scratch.file("vrps.csv", VRPS);
    eventually(async || (health().await == ServingStatus::Serving).then_some(())).await;
    let verdict = validate("10.0.5.0/24").await.unwrap().into_inner().verdicts.remove(0);
    assert_eq!((verdict.rov.as_str(), verdict.action.as_str()), ("invalid-origin", "reject"));
    let (sources, trust_anchors) = (vec![file], vec!["ripe".into()]);
    assert_eq!(
        verdict.vrps,
        [pb::Vrp { prefix: "10.0.0.0/16".into(), max_length: 24, asn: 1, sources, trust_anchors }]
    );
    assert!(verdict.reason.contains("AS666"));
    assert_eq!(validate("10.0.5.1/24").await.unwrap_err().code(), Code::InvalidArgument);
}

#[tokio::test]
async fn reflection_lists_the_services() {
    let sidecar = Sidecar::start("state");
    let request = ServerReflectionRequest {
        host: String::new(),
        message_request: Some(MessageRequest::ListServices(String::new())),
    };
    let replies = ServerReflectionClient::new(sidecar.channel().await)
        .server_reflection_info(tokio_stream::once(request))
        .await;
    let reply = format!("{:?}", replies.unwrap().into_inner().message().await.unwrap());
    assert!(
        reply.contains("routewarden.v1.Routewarden") && reply.contains("grpc.health.v1.Health"),
        "{reply}"
    );
}

#[tokio::test]
async fn a_deep_state_directory_works_and_admits_one_sidecar() {
    let sidecar = Sidecar::start(&"deep/".repeat(30));
    sidecar.scratch.file("vrps.csv", VRPS);
    let status = || run(&["status", "--config", &sidecar.policy], "").stdout;
    eventually(async || status().starts_with("ready, in enforce mode, with 1 VRPs").then_some(())).await;
    for command in ["run", "cleanup"] {
        let second = run(&[command, "--config", &sidecar.policy], "");
        assert!(second.code == Some(1) && second.stderr.contains("stop it first"), "{second:?}");
    }
}

#[tokio::test]
async fn clients_that_stop_reading_hold_only_a_few_lists_and_stall_nothing() {
    let sidecar = Sidecar::start("state");
    let client = async || pb::routewarden_client::RoutewardenClient::new(sidecar.channel().await);
    let status = async || client().await.get_status(pb::GetStatusRequest {}).await.unwrap().into_inner();
    // The holds for these must be more than the connection buffers.
    let row = |n: u32| format!("AS1,2001:db8:{:x}:{:x}::/64,64,arin\n", n >> 16, n & 0xffff);
    let many: String = (0..150_000).map(row).collect();
    sidecar.scratch.file("vrps.csv", format!("{VRPS}{many}"));
    eventually(async || status().await.ready.then_some(())).await;
    sidecar.scratch.file("vrps.csv", VRPS);
    eventually(async || client().await.confirm_removals(pb::ConfirmRemovalsRequest::default()).await.ok())
        .await;

    let mut unread = Vec::new();
    for _ in 0..4 {
        unread.push(client().await.list_holds(pb::ListHoldsRequest {}).await.unwrap());
    }
    let list = async || client().await.list_holds(pb::ListHoldsRequest {}).await;
    assert_eq!(list().await.unwrap_err().code(), Code::ResourceExhausted);
    sidecar.scratch.file("vrps.csv", format!("{VRPS}{}", row(1)));
    eventually(async || (status().await.vrps == 2).then_some(())).await;
    drop(unread);
    eventually(async || list().await.ok()).await;
}

#[tokio::test]
async fn a_connection_past_the_limit_is_closed() {
    let sidecar = Sidecar::start("state");
    drop(sidecar.channel().await);
    let connect =
        |_| std::os::unix::net::UnixStream::connect(sidecar.scratch.path("state/api.sock")).unwrap();
    let idle: Vec<_> = (0..64).map(connect).collect();
    let status = || run(&["status", "--config", &sidecar.policy], "").code;
    assert_eq!(status(), Some(1));
    drop(idle);
    eventually(async || (status() == Some(0)).then_some(())).await;
}
