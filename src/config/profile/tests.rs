use std::fs;

use super::*;

#[test]
fn a_profile_counts_its_paths_from_its_own_folder() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("radio.toml");
    let load = |text: &str| {
        fs::write(&path, text).unwrap();
        Profile::load_with(&path, &[]).map_err(|error| error.to_string())
    };
    let text =
        "driver = 'File'\nrx = 'in/a.raw'\ntx = '-'\nformat = 'CS16'\nsample_rate_hz = '20M'";
    let expected = Profile::File {
        rx: folder.path().join("in/a.raw"),
        tx: Some("-".into()),
        raw: RawSettings {
            format: Some("cs16"),
            sample_rate_hz: Some(20e6),
            ..RawSettings::default()
        },
    };
    assert_eq!(load(text), Ok(expected));
    for (text, words) in [
        ("driver = 'air'\naddress = ''", "is not a TCP address"),
        ("driver = 'file'", "rx is missing"),
        ("drivr = 'file'", "did you mean `driver`?"),
        ("driver = 'file'\nrx = \"C:\\Users\\a\"", "single quotes"),
    ] {
        let message = load(text).unwrap_err();
        assert!(message.contains(words), "{message}");
    }
}

#[test]
fn a_zeromq_sender_binds_and_a_receiver_connects_unless_told() {
    let load = |changes: &[&str]| {
        let overrides: Vec<_> = changes.iter().map(|text| text.parse().unwrap()).collect();
        match Profile::load_with("zmq".as_ref(), &overrides) {
            Ok(Profile::Zmq(profile)) => Ok(profile),
            other => Err(other.unwrap_err().to_string()),
        }
    };
    let endpoint = |address: &str, pattern, bind| ZmqEndpoint {
        address: address.into(),
        pattern,
        bind,
    };
    let usual = load(&[]).unwrap();
    assert_eq!(
        usual.rx,
        endpoint("127.0.0.1:2001", ZmqPattern::RequestReply, false)
    );
    assert_eq!(
        usual.tx,
        Some(endpoint("127.0.0.1:2000", ZmqPattern::RequestReply, true))
    );
    let other = load(&[
        "rx_endpoint=tcp://*:5555",
        "rx_bind=true",
        "rx_socket=PULL",
        "tx_endpoint=",
        "format=sc16",
    ])
    .unwrap();
    assert_eq!(
        other.rx,
        endpoint("0.0.0.0:5555", ZmqPattern::PushPull, true)
    );
    assert_eq!((other.tx, other.format), (None, "cs16"));
    for (change, words) in [
        ("rx_socket=pub", r#"use "req", "sub" or "pull""#),
        ("rx_endpoint=tcp://*:5555", "set rx_bind = true"),
        ("rx_endpoint=ipc:///tmp/a", "is not a TCP address"),
        ("tx_endpoint=localhost:65536", "is not a TCP address"),
    ] {
        let message = load(&[change]).unwrap_err();
        assert!(message.contains(words), "{message}");
    }
}
