use super::*;

#[test]
fn foreign_hosts_and_origins_are_refused() {
    let rig = Rig::new("--listen 0 --allow-host bench.example");
    for (headers, status) in [
        ("Host: 127.0.0.1:1\r\nOrigin: http://127.0.0.1:1\r\n", 200),
        (
            "Host: bench.example\r\nOrigin: https://bench.example\r\n",
            200,
        ),
        ("Host: other.example\r\n", 403),
        (
            "Host: other.example\r\nOrigin: http://other.example\r\n",
            403,
        ),
        ("Host: localhost\r\nHost: other.example\r\n", 403),
        ("Host: localhost\r\nOrigin: http://other.example\r\n", 403),
        ("Host: localhost:1\r\nOrigin: http://localhost:2\r\n", 403),
        ("Host: localhost\r\nOrigin: null\r\n", 403),
    ] {
        let answer = Answer::read(rig.begin("GET /api/status", headers, b""));
        assert_eq!(answer.status, status, "{headers}");
    }
    let stray = rig.begin("GET /nowhere", "Host: other.example\r\n", b"");
    Answer::read(stray).refused(403, "the Host other.example");
    assert_eq!(rig.count("requests_refused_total"), 7);
}

#[test]
fn a_token_is_needed_beyond_loopback_and_then_on_every_route() {
    assert!(refusal_of("--listen 0.0.0.0:0").contains("no token"));
    let file = tempfile::NamedTempFile::new().unwrap();
    let flags = format!("--listen 0 --token-file {}", file.path().display());
    assert!(refusal_of(&flags).contains("no usable token"));
    std::fs::write(&file, "s3cret\n").unwrap();
    let rig = Rig::new(&flags);
    for path in ["/", "/metrics", "/api/events", "/api/pools/0"] {
        let answer = rig.get(path);
        answer.refused(401, "the token");
        assert!(answer.head.contains("www-authenticate: Bearer"));
    }
    for (value, status) in [
        ("bearer s3cret", 200),
        ("Bearer s3cre", 401),
        ("Basic s3cret", 401),
    ] {
        let headers = format!("Authorization: {value}\r\n");
        assert_eq!(
            Answer::read(rig.begin("GET /", &headers, b"")).status,
            status
        );
    }
}

#[test]
fn large_bodies_are_refused_however_they_are_sent() {
    let rig = Rig::new("--listen 0");
    let refused = |answer: Answer| answer.refused(413, "the body is too large");
    refused(rig.call("PUT /api/config", vec![b' '; 8 << 20]));
    let head = "PUT /api/config HTTP/1.1\r\nConnection: close\r\n";
    let chunk = " ".repeat(0x50000);
    for rest in [
        format!("Transfer-Encoding: chunked\r\n\r\n50000\r\n{chunk}\r\n0\r\n\r\n"),
        "Content-Length: 300000\r\nExpect: 100-continue\r\n\r\n".into(),
        "Content-Length: 99999999999\r\n\r\n".into(),
    ] {
        let mut stream = rig.connect();
        stream
            .write_all((head.to_owned() + &rest).as_bytes())
            .unwrap();
        refused(Answer::read(stream));
    }
}

#[test]
fn stuck_clients_lock_nobody_out() {
    let rig = Rig::new("--listen 0");
    let mut streams = Vec::new();
    for status in [b"200"; 32].into_iter().chain([b"503"]) {
        let (mut stream, mut start) = (rig.begin("GET /api/events", "", b""), [0; 12]);
        stream.read_exact(&mut start).unwrap();
        assert!(start.ends_with(status));
        streams.push(stream);
    }
    let halves = [
        "",
        "GET /api/sta",
        "PUT /api/config HTTP/1.1\r\nContent-Length: 9\r\n\r\nrat",
    ];
    let stall = |half: &&str| {
        let mut stream = rig.connect();
        stream.write_all(half.as_bytes()).unwrap();
        stream
    };
    let stuck: Vec<_> = halves.iter().cycle().take(120).map(stall).collect();
    assert!(rig.count("connections_dropped_total") >= 32 + 120 - 128);
    assert_eq!((&stuck[0]).read(&mut [0]).unwrap(), 0);
    assert_eq!(rig.plane.events().listeners(), 32);
}

#[test]
fn unusable_flags_say_why() {
    let rig = Rig::new("--listen 0 --udp-in 0");
    for (flags, words) in [
        (
            &*format!("--listen {}", rig.api.unwrap()),
            "another program",
        ),
        (
            &format!("--udp-in {}", rig.udp_in.unwrap()),
            "another program",
        ),
        ("--to 42", "--to 000042 needs --cast"),
        ("--cast unicast", "add --to"),
        ("--cast groupcast", "add --to"),
        ("--cast unicast --to 1234", "this radio itself"),
        ("--nmea no-such-file", "cannot read --nmea"),
    ] {
        let refusal = refusal_of(flags);
        assert!(refusal.contains(words), "{flags}: {refusal}");
    }
}
