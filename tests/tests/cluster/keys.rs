//! Who may do what.

use std::io::{Read, Write};
use std::net::TcpStream;

use pagewell_cluster::ErrorKind;

use super::*;

#[test]
fn a_key_works_for_its_role_until_it_is_revoked() {
    let local = Local::start(2);
    let text = local.load(1000, "");
    local.run("cluster key add ann --to ann").quietly();
    local.run("cluster key add host --to host --role worker").quietly();
    assert!(
        local.run("set cat t --cluster ann").quietly().stdout == text
            && !local.path("ann/authority.key").exists()
    );
    for (arguments, words) in [
        ("cluster drain any --cluster ann", "may not"),
        ("set cat t --cluster host", "may not"),
        ("cluster key add bob --to bob --cluster ann", "no authority.key"),
        ("cluster key add ann --to other", "already"),
        ("cluster key add bob --to ann", "not empty"),
        ("cluster key add ../bob --to bob", "a key's name"),
        ("cluster key revoke owner", "key of this command"),
        ("cluster key revoke worker", "would be lost"),
        ("cluster key revoke nobody", "no key"),
        ("node worker --cluster ann --data-dir w --listen 127.0.0.1:0", "no key of a worker"),
    ] {
        local.run(arguments).said(1, words);
    }

    let open = Cluster::connect(local.path("ann")).unwrap().open("t").unwrap();
    assert!(open.batches().unwrap().all(|batch| batch.is_ok()));
    local.run("cluster key add boss --to boss --role owner").quietly();
    let keys = local.run("cluster key list --json").quietly().json();
    local
        .job("cluster key revoke --cluster boss")
        .args(keys["keys"][0]["fingerprint"].as_str())
        .finish()
        .quietly();
    assert_eq!(open.export(Vec::new(), &Default::default()).unwrap_err().kind(), ErrorKind::Denied);
    local.run("set list --cluster ann").said(1, "revoked");
    assert_eq!(local.run("cluster key list --json").quietly().json()["keys"][0]["revoked"], true);

    let worker = local
        .job("node worker --cluster host --data-dir w --listen 127.0.0.1:0 --memory 32M")
        .start();
    until("it has joined", || local.workers().len() == 3);
    local.run("cluster key revoke host").quietly();
    local.settle(2);
    worker.signal(libc::SIGTERM);
    assert!(worker.finish().stderr.contains("worker") && local.cat() == text);

    // Neither a key nor a data folder is of use in another cluster.
    local.run("cluster init --cluster other --manager 127.0.0.1:0").quietly();
    local
        .run("node worker --cluster other --data-dir w --listen 127.0.0.1:0")
        .said(1, "another cluster");
    fs::copy(local.path("c/cluster.json"), local.path("other/cluster.json")).unwrap();
    local.run("set list --cluster other").said(1, "no key of this cluster");
    fs::copy(local.path("c/authority.pem"), local.path("other/authority.pem")).unwrap();
    local.run("set list --cluster other").said(1, "refused");
}

#[test]
fn peers_without_a_key_and_a_key_with_many_connections_hold_up_nobody() {
    let local = Local::start(1);
    let (text, address) = (local.load(1000, ""), local.workers().remove(0).address);
    let mut peers: Vec<_> = (0..400).map(|_| TcpStream::connect(&address).unwrap()).collect();
    peers.iter_mut().step_by(3).for_each(|peer| drop(peer.write_all(b"GET / HTTP/1.1\r\n\r\n")));
    assert!(local.cat() == text);
    for mut peer in peers {
        peer.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        assert!(peer.read_to_end(&mut Vec::new()).map_or_else(
            |error| error.kind() == std::io::ErrorKind::ConnectionReset,
            |bytes| bytes < 100
        ));
    }

    // This comes after the other, since a test may have only 1,024 descriptors.
    local.run("cluster key add ann --to ann").quietly();
    let held: Vec<_> = (0..600).map_while(|_| Cluster::connect(local.path("ann")).ok()).collect();
    assert_eq!(held.len(), 512);
    local.run("set list --cluster ann").said(1, "too many connections");
    local.run("cluster key revoke ann").quietly();
}
