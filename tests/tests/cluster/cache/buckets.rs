//! The cache before S3.

use pagewell_cache::S3;

use super::server::{Fault, ID, SECRET, Server, TOKEN};
use super::*;
use crate::product::harness::{Ended, folder};

fn keeps_secrets(ended: &Ended) -> bool {
    ![ID, SECRET, TOKEN]
        .iter()
        .any(|secret| ended.stderr.contains(secret) || ended.stdout.contains(secret))
}

#[test]
fn processes_share_a_cache_and_fetch_each_block_once() {
    let (server, folder, contents) = (Server::start(), folder(), text(1, 2 * BLOCK + 77));
    server.put("file", &contents);
    let cat = || server.admit(command(&folder, "cache cat s3://bucket/file")).start();
    for running in [cat(), cat(), cat(), cat()] {
        assert!(running.finish().quietly().stdout == contents);
    }
    assert_eq!(server.fetches(), 3);
    assert!(cat().finish().quietly().stdout == contents);
    assert_eq!(server.requests(""), ["HEAD /bucket/file "]);

    let new = text(2, contents.len());
    change_in_place(&server.path("file"), &new);
    assert!(cat().finish().quietly().stdout == new);
}

#[test]
fn a_source_larger_than_the_cache_streams_and_a_part_of_it_stays() {
    let (server, folder) = (Server::start(), folder());
    let parts = Vec::from_iter((0..40).map(|seed| text(seed, 100_000)));
    parts
        .iter()
        .enumerate()
        .for_each(|(index, part)| server.put(&format!("parts/{index:02}"), part));
    let run = |arguments| server.admit(command(&folder, arguments)).finish();
    for pass in 0..3 {
        assert!(
            run("cache cat s3://bucket/parts/ --cache-size 2M").quietly().stdout == parts.concat()
        );
        let (fetches, bytes) = (
            server.fetches(),
            blocks(folder.path().join("cache"))
                .iter()
                .map(|path| path.metadata().unwrap().len())
                .sum::<u64>(),
        );
        assert!(
            bytes <= 2 << 20 && if pass == 0 { fetches == 40 } else { fetches <= 28 },
            "{fetches} {bytes}"
        );
    }
    run("cache warm s3://bucket/parts/").said(1, "give it a larger size");
}

#[test]
fn names_listings_and_empty_objects_are_as_in_s3() {
    let (server, folder) = (Server::start(), folder());
    let cache = server.cache(&folder);
    for key in
        ["a b+c", "100%25 #?&=;", "ü/名前.txt", "quote\"'<>", "~*[x]{y}\\|^`", " ", "x..y/.z"]
    {
        cache
            .write(format!("s3://bucket/odd/{key}"), |out| {
                out.write_all(key.as_bytes()).map_err(Box::<dyn std::error::Error>::from)
            })
            .unwrap();
        assert_eq!(fs::read_to_string(server.path(&format!("odd/{key}"))).unwrap(), key);
        assert_eq!(read(&cache, format!("s3://bucket/odd/{key}")), key);
    }
    assert!(read(&cache, "s3://bucket/odd/").starts_with(" 100%25 #?&=;a b+c"));

    // A page of a listing has 1,000.
    let names = Vec::from_iter((0..1003).map(|number| format!("{number:04}")));
    names.iter().for_each(|name| {
        server.put(&format!("many/{name}"), if name.ends_with("01") { name } else { "" })
    });
    server.put("many-more", "not in the folder");
    server.fail("HEAD /bucket/many/0000", Fault::Status(403, "AccessDenied"), 1);
    server.requests("");
    assert_eq!(
        read(&cache, "s3://bucket/many/"),
        String::from_iter(names.iter().filter(|name| name.ends_with("01")).cloned())
    );
    assert_eq!(server.requests("GET /bucket?").len(), 2);
    assert_eq!(read(&cache, "s3://bucket/many/0000"), "");

    let kind = |source| cache.open(source).err().unwrap().kind();
    assert_eq!(
        ["s3://bucket/absent", "s3://bucket/absent/", "s3://absent/key"].map(kind),
        [ErrorKind::Missing; 3]
    );
    server.requests("");
    assert_eq!(
        ["s3://", "s3://bucket//many-more", "s3://bucket/odd/../many-more", "s3://bucket/a\nb"]
            .map(kind),
        [ErrorKind::Invalid; 4]
    );
    assert!(server.requests("").is_empty());
}

#[test]
fn unsigned_requests_go_out_without_credentials_and_bear_none() {
    let (server, dir) = (Server::start(), folder());
    server.put("file", "text");
    let attempt = |s3: S3| {
        let cache = Cache::builder().dir(dir.path()).size("1G").s3(s3).build().unwrap();
        let failure = cache.open("s3://bucket/file").err().map(|error| error.kind());
        (failure, !server.requests("").is_empty(), server.signatures() > 0)
    };
    // The bucket is not public, so it is the server that refuses those.
    let (bare, denied) = (S3::new().endpoint(&server.door.url()), Some(ErrorKind::Denied));
    assert_eq!(attempt(bare.clone()), (denied, false, false));
    assert_eq!(attempt(bare.unsigned()), (denied, true, false));
    assert_eq!(attempt(server.s3().unsigned()), (denied, true, false));
    assert_eq!(attempt(server.s3()), (None, true, true));
}

/// The reader is this program again, with an environment in which every address is the test's server.
#[test]
fn host_credentials_are_those_of_the_role() {
    const NAME: &str = "cluster::cache::buckets::host_credentials_are_those_of_the_role";
    const SERVER: &str = "PAGEWELL_TEST_ROLE_SERVER";
    const METADATA: &str = "AWS_METADATA_ENDPOINT";
    if let Ok(url) = std::env::var(SERVER) {
        assert!(url.starts_with("http://127.0.0.1:") && std::env::var(METADATA).unwrap() == url);
        let s3 = S3::new().endpoint(&url).host_credentials();
        let cache = Cache::builder().dir("cache").size("1G").s3(s3).build().unwrap();
        return assert_eq!(read(&cache, "s3://bucket/file"), "text");
    }
    let (server, folder) = (Server::start(), folder());
    server.put("file", "text");
    server.grant_role();
    // With the proxy, a request for any other host would end at the server too.
    let ended = std::process::Command::new(std::env::current_exe().unwrap())
        .args(["--exact", NAME])
        .current_dir(folder.path())
        .env_clear()
        .envs([SERVER, METADATA, "ALL_PROXY"].map(|name| (name, server.door.url())))
        .env("NO_PROXY", "127.0.0.1")
        .output()
        .unwrap();
    assert!(ended.status.success(), "{ended:?}");
    assert_eq!(server.requests("GET /latest/").len(), 2);
}

#[test]
fn access_is_checked_for_what_is_cached_too_and_no_credential_is_shown() {
    let (server, folder) = (Server::start(), folder());
    server.put("dir/file", "text");
    let cat = |source: &str| server.admit(command(&folder, "cache cat")).args([source]);
    cat("s3://bucket/dir/file").finish().quietly();
    cat("s3://bucket/dir/file")
        .env("AWS_SECRET_ACCESS_KEY", "wrong")
        .finish()
        .said(1, "403 Forbidden");
    cat("s3://bucket/dir/file").env("AWS_SKIP_SIGNATURE", "true").finish().said(1, "403 Forbidden");
    server.fail("GET", Fault::Status(403, "SignatureDoesNotMatch"), 1);
    assert!(keeps_secrets(&cat("s3://bucket/dir/").finish().said(1, "SignatureDoesNotMatch")));

    server.requests("");
    cat("s3://bucket/dir/file")
        .env("AWS_ACCESS_KEY_ID", "")
        .finish()
        .said(1, "there are no credentials");
    assert!(keeps_secrets(
        &cat(&format!("s3://{ID}:{SECRET}@bucket/dir/file"))
            .finish()
            .said(1, "Credentials go into")
    ));
    for endpoint in [
        format!("http://{ID}:{SECRET}@{}", server.door.address),
        "127.0.0.1".to_owned(),
        "http://127.0.0.1:99999".to_owned(),
    ] {
        assert!(keeps_secrets(
            &cat("s3://bucket/dir/file")
                .env("AWS_ENDPOINT_URL", endpoint)
                .finish()
                .said(1, "AWS_ENDPOINT_URL")
        ));
    }
    assert!(server.requests("").is_empty());
    assert!(!format!("{:?}", server.s3()).contains(SECRET));
}

#[test]
fn throttling_stalls_and_cuts_are_tried_again_and_then_reported() {
    let (server, folder, contents) = (Server::start(), folder(), text(1, 2_000_000));
    server.put("file", &contents);
    let cat = || {
        server
            .admit(command(&folder, "cache cat s3://bucket/file --cache-size 0"))
            .env("AWS_TIMEOUT", "2s")
            .finish()
    };
    for (start, fault, times) in [
        ("HEAD", Fault::Status(503, "SlowDown"), 2),
        ("GET", Fault::Status(429, "Busy"), 3),
        ("GET", Fault::Stall, 1),
    ] {
        server.fail(start, fault, times);
        assert!(cat().quietly().stdout == contents);
        assert!(server.requests(start).len() > times as usize);
    }
    server.door.cut_at(Some(600_000));
    assert!(cat().quietly().stdout == contents && server.requests("GET").len() >= 4);
    server.door.cut_at(None);
    server.fail("GET", Fault::Status(503, "SlowDown"), u32::MAX);
    let ended = cat().said(1, "503 Service Unavailable (SlowDown), after several attempts");
    assert!(ended.stdout.is_empty() && keeps_secrets(&ended) && server.requests("GET").len() == 8);
}

#[test]
fn an_object_that_changes_under_a_read_is_never_mixed() {
    let (server, folder) = (Server::start(), folder());
    let cache = server.cache(&folder);
    let changes: [&dyn Fn(); 3] =
        [&|| server.put("file", text(2, 5000)), &|| server.put("file", ""), &|| {
            fs::remove_file(server.path("file")).unwrap()
        }];
    for change in changes {
        server.put("file", text(1, 5000));
        let reader = cache.open("s3://bucket/file").unwrap();
        change();
        assert_eq!(drain(reader), (String::new(), Some(ErrorKind::Changed)));
    }
}

#[test]
fn a_set_is_loaded_through_the_cache_and_written_back_whole() {
    let (server, folder, table) = (Server::start(), folder(), super::super::table(140_000));
    assert!(table.len() > 2 * BLOCK);
    server.put("t.csv", &table);
    let run = |arguments| server.admit(command(&folder, arguments)).finish();
    run("set load t s3://bucket/t.csv").said(0, "loaded");
    run("set load t s3://bucket/t.csv").said(0, "loaded");
    assert_eq!(server.fetches(), 3);
    run("set load t s3://bucket/").said(1, "is a folder");
    server.put("other.csv", "a\n1\n");
    server.fail("GET", Fault::Status(403, "AccessDenied"), 1);
    run("set load t s3://bucket/other.csv").said(1, "AccessDenied");

    server.fail("PUT", Fault::Status(403, "AccessDenied"), 1);
    run("set cat t --to s3://bucket/other.csv").said(1, "AccessDenied");
    assert!(
        server.requests("DELETE").len() == 1
            && fs::read(server.path("other.csv")).unwrap() == b"a\n1\n"
    );
    run("set cat t --to s3://bucket/other.csv --source-bandwidth 1G").quietly();
    assert!(
        server.requests("PUT").len() == 2
            && fs::read_to_string(server.path("other.csv")).unwrap() == table
    );

    write(folder.path().join("local.csv"), "a\n2\n");
    run("cache clear").quietly();
    run("set load l local.csv --cache-size 1G").said(0, "loaded");
    assert_eq!(blocks(folder.path().join("cache")).len(), 1);
}

#[test]
fn a_part_of_a_listing_is_never_taken_for_all_of_it() {
    let (server, folder) = (Server::start(), folder());
    let cache = server.cache(&folder);
    server.put("dir/a", "text");
    server.fail("GET /bucket?", Fault::Status(200, "InternalError"), 2);
    assert_eq!(read(&cache, "s3://bucket/dir/"), "text");

    let page = "<ListBucketResult><IsTruncated>true</IsTruncated><Contents><Key>dir/a</Key><Size>4</Size>\
        <LastModified>2026-01-01T00:00:00Z</LastModified></Contents></ListBucketResult>";
    server.fail("GET /bucket?", Fault::Body(page), 1);
    assert!(cache.open("s3://bucket/dir/").err().unwrap().to_string().contains("only a part"));
}

#[test]
fn a_listing_that_is_cut_is_asked_for_again() {
    let (server, folder) = (Server::start(), folder());
    // The page is larger than a packet of the link, so its head arrives.
    (0..900).for_each(|number| server.put(&format!("dir/{number:0200}"), "text"));
    server.door.cut_at(Some(150_000));
    assert!(server.cache(&folder).open("s3://bucket/dir/").is_err());
    assert_eq!(server.requests("GET /bucket?").len(), 8);
}

#[test]
fn an_upload_is_judged_by_its_answer_and_not_by_its_key() {
    let (server, folder, contents) = (Server::start(), folder(), text(1, 2 * BLOCK + 1));
    let (cache, key) = (server.cache(&folder), "InternalError-SlowDown");
    let upload = || {
        cache.write(format!("s3://bucket/{key}"), |out| {
            out.write_all(contents.as_bytes()).map_err(Box::<dyn std::error::Error>::from)
        })
    };
    let completion = "POST /bucket/InternalError-SlowDown?uploadId";
    server.fail(completion, Fault::Status(200, "InvalidPart"), 1);
    assert!(upload().is_err() && !server.path(key).exists());
    server.fail(completion, Fault::Status(200, "InternalError"), 1);
    upload().unwrap();
    assert!(fs::read_to_string(server.path(key)).unwrap() == contents);
}

#[test]
fn an_upload_that_the_server_has_timed_out_is_tried_again() {
    let (server, folder) = (Server::start(), folder());
    let upload = || {
        server.cache(&folder).write("s3://bucket/file", |out| {
            out.write_all(b"text").map_err(Box::<dyn std::error::Error>::from)
        })
    };
    server.fail("PUT", Fault::Status(400, "ExpiredToken"), 1);
    assert!(upload().unwrap_err().to_string().contains("renew the credentials"));
    server.fail("PUT", Fault::Status(400, "RequestTimeout"), 2);
    upload().unwrap();
    assert_eq!(fs::read_to_string(server.path("file")).unwrap(), "text");
}

#[test]
fn a_listing_that_is_refused_has_the_kind_of_its_cause() {
    let (server, folder) = (Server::start(), folder());
    let cache = server.cache(&folder);
    server.put("dir/a", "text");
    for (status, code, kind) in
        [(403, "AccessDenied", ErrorKind::Denied), (404, "NoSuchBucket", ErrorKind::Missing)]
    {
        server.fail("GET /bucket?", Fault::Status(status, code), 1);
        assert_eq!(cache.open("s3://bucket/dir/").err().unwrap().kind(), kind);
    }
}

#[test]
fn keys_that_differ_by_an_outer_slash_do_not_hide_each_other() {
    let (server, folder) = (Server::start(), folder());
    let page = "<ListBucketResult>\
        <Contents><Key>/a</Key><Size>1</Size><ETag>1</ETag><LastModified>2026-01-01T00:00:00Z</LastModified></Contents>\
        <Contents><Key>a</Key><Size>1</Size><ETag>2</ETag><LastModified>2026-01-01T00:00:00Z</LastModified></Contents>\
        </ListBucketResult>";
    server.fail("GET /bucket?", Fault::Body(page), 1);
    assert_eq!(
        server.cache(&folder).open("s3://bucket/").err().unwrap().kind(),
        ErrorKind::Invalid
    );
}
