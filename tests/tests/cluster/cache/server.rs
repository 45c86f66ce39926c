//! `s3s-fs` on loopback behind a limit on bandwidth, with a log and with faults.

use std::fs;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use hyper::body::Incoming;
use hyper::service::{Service, service_fn};
use hyper::{Request, Response};
use pagewell_bench::{Door, Link};
use pagewell_cache::{Cache, S3};
use tempfile::TempDir;
use tokio::runtime::Runtime;

use crate::product::harness::{Job, folder};

pub const ID: &str = "AKIDOFTHETEST";
pub const SECRET: &str = "secretofthetest";
pub const TOKEN: &str = "tokenofthetest";

#[derive(Clone, Copy)]
pub enum Fault {
    /// Its body quotes the request's credentials, as S3's does.
    Status(u16, &'static str),
    /// The status is 200.
    Body(&'static str),
    Stall,
}

#[derive(Default)]
struct Script {
    /// Each request's method, path and range.
    log: Vec<String>,
    signatures: usize,
    /// Each is for so many requests that start with its text.
    faults: Vec<(&'static str, Fault, u32)>,
}

pub struct Server {
    pub runtime: Runtime,
    pub door: Door,
    script: Arc<Mutex<Script>>,
    root: TempDir,
}

impl Script {
    fn take(&mut self, request: &Request<Incoming>) -> Option<Fault> {
        let range = request.headers().get("range").map_or("", |range| range.to_str().unwrap());
        let line = format!("{} {} {range}", request.method(), request.uri());
        let fault =
            self.faults.iter_mut().find(|(start, _, times)| *times > 0 && line.starts_with(start));
        let fault = fault.map(|(_, fault, times)| (*times -= 1, *fault).1);
        self.log.push(line);
        self.signatures += usize::from(request.headers().contains_key("authorization"));
        fault
    }
}

async fn discard(mut body: Incoming) {
    use hyper::body::Body;
    while let Some(Ok(_)) =
        std::future::poll_fn(|context| std::pin::Pin::new(&mut body).poll_frame(context)).await
    {
    }
}

impl Server {
    /// It has the bucket `bucket`.
    pub fn start() -> Self {
        let (root, script) = (folder(), Arc::new(Mutex::new(Script::default())));
        fs::create_dir(root.path().join("bucket")).unwrap();
        let mut builder =
            s3s::service::S3ServiceBuilder::new(s3s_fs::FileSystem::new(root.path()).unwrap());
        builder.set_auth(s3s::auth::SimpleAuth::from_single(ID, SECRET));
        let (service, own) = (builder.build(), Arc::clone(&script));
        let bucket = root.path().join("bucket");
        let answer = service_fn(move |request: Request<Incoming>| {
            let (fault, service) = (own.lock().unwrap().take(&request), service.clone());
            // S3 has no object for a prefix, where `s3s-fs` finds a folder and fails.
            let key = request.uri().path().strip_prefix("/bucket/").filter(|key| !key.is_empty());
            let is_prefix =
                request.method().is_safe() && key.is_some_and(|key| bucket.join(key).is_dir());
            let fault = fault.or(is_prefix.then_some(Fault::Status(404, "NoSuchKey")));
            async move {
                match fault {
                    None => Service::call(&service, request).await,
                    Some(Fault::Body(text)) => Ok(Response::new(text.to_owned().into())),
                    Some(Fault::Stall) => std::future::pending().await,
                    Some(Fault::Status(status, code)) => {
                        let body = format!(
                            "<Error><Code>{code}</Code><Request>{:?} {ID} {TOKEN}</Request></Error>",
                            request.headers()
                        );
                        // Else the connection may be reset before the client sees the status.
                        discard(request.into_body()).await;
                        Ok(Response::builder().status(status).body(body.into()).unwrap())
                    }
                }
            }
        });
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(2)
            .enable_all()
            .build()
            .unwrap();
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let door = Link::new(listener.local_addr().unwrap(), 100e6).door().unwrap();
        runtime.spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                stream.set_nodelay(true).unwrap();
                tokio::spawn(
                    hyper::server::conn::http1::Builder::new()
                        .serve_connection(hyper_util::rt::TokioIo::new(stream), answer.clone()),
                );
            }
        });
        Self { runtime, door, script, root }
    }

    pub fn path(&self, key: &str) -> PathBuf {
        self.root.path().join("bucket").join(key)
    }

    /// The server takes the file's MD5 for its ETag.
    pub fn put(&self, key: &str, bytes: impl AsRef<[u8]>) {
        let draft = self.root.path().join("draft");
        fs::create_dir_all(self.path(key).parent().unwrap()).unwrap();
        fs::write(&draft, bytes).and_then(|()| fs::rename(&draft, self.path(key))).unwrap();
    }

    pub fn fail(&self, start: &'static str, fault: Fault, times: u32) {
        self.script.lock().unwrap().faults = vec![(start, fault, times)];
    }

    /// Answers once as a cloud's metadata service does, with a role that has the server's credentials.
    pub fn grant_role(&self) {
        let keys = format!(
            r#"{{"AccessKeyId":"{ID}","SecretAccessKey":"{SECRET}","Token":"{TOKEN}","Expiration":"2999-01-01T00:00:00Z"}}"#
        );
        self.script.lock().unwrap().faults = vec![
            ("PUT /latest/api/token", Fault::Body("token"), 1),
            ("GET /latest/meta-data/iam/security-credentials/role", Fault::Body(keys.leak()), 1),
            ("GET /latest/meta-data/iam/security-credentials/", Fault::Body("role"), 1),
        ];
    }

    /// The requests since the last call that start with this.
    pub fn requests(&self, start: &str) -> Vec<String> {
        let mut log = std::mem::take(&mut self.script.lock().unwrap().log);
        log.retain(|line| line.starts_with(start));
        log
    }

    /// How many requests were signed since the last call.
    pub fn signatures(&self) -> usize {
        std::mem::take(&mut self.script.lock().unwrap().signatures)
    }

    /// The blocks that were asked for since the last call, none of them twice.
    #[track_caller]
    pub fn fetches(&self) -> usize {
        let mut all = self.requests("GET /bucket/");
        all.sort();
        assert!(all.windows(2).all(|pair| pair[0] != pair[1]), "{all:#?}");
        all.len()
    }

    pub fn s3(&self) -> S3 {
        S3::new().endpoint(&self.door.url()).credentials(ID, SECRET, Some(TOKEN))
    }

    pub fn cache(&self, dir: &TempDir) -> Cache {
        Cache::builder().dir(dir.path()).size("1G").s3(self.s3()).build().unwrap()
    }

    /// Gives `job` this server and no other, whatever the environment says.
    pub fn admit(&self, mut job: Job) -> Job {
        for (name, _) in std::env::vars()
            .filter(|(name, _)| name.starts_with("AWS_") || name.to_lowercase().ends_with("_proxy"))
        {
            job.command.env_remove(name);
        }
        job.env("AWS_ENDPOINT_URL", self.door.url())
            .env("AWS_ACCESS_KEY_ID", ID)
            .env("AWS_SECRET_ACCESS_KEY", SECRET)
            .env("AWS_SESSION_TOKEN", TOKEN)
    }
}
