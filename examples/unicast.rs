//! Two whole radios on a simulated air. They find each other's timing, and one sends the other a
//! packet by unicast, with HARQ feedback. The sender's events are printed as they come.
//!
//!     cargo run --release --example unicast

use pc5::event::Record;
use pc5::{Cast, Config, Destination, Envelope, Event, Layer2Id, Node, Packet, Radio};

const SENDER: Layer2Id = Layer2Id(0xa1);
const RECEIVER: Layer2Id = Layer2Id(0xb2);

fn print(envelope: &Envelope) {
    match &envelope.event {
        Event::Sync(sync) => println!("timing from {}", sync.what.source),
        Event::Decision(decision) => println!("{}", decision.what),
        Event::Pssch(it) | Event::Psfch(it) => match it.record {
            Record::Pssch(data) => println!("{:?} PSSCH, MCS {}", it.direction, data.sci1.mcs),
            Record::Psfch(answer) => println!("{:?} PSFCH, ACK: {}", it.direction, answer.ack),
            _ => {}
        },
        _ => {}
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let config = Config::load("n47-10mhz")?;
    // `Radio::open` gives a board in their place, and `Radio::new` a radio of your own.
    let [first, second] = Radio::simulated(&config, 1.0);
    let node = |radio, id| Node::builder(&config, radio).layer2_id(id).build();
    let sender = node(first, SENDER)?;
    let receiver = node(second, RECEIVER)?;

    let destination = Destination {
        id: RECEIVER,
        cast: Cast::Unicast,
    };
    let packet = Packet::new(destination, "Hello, unicast");
    sender.handle().send(packet)?;
    let inbox = receiver.handle();
    std::thread::scope(|scope| {
        let receiving = scope.spawn(|| receiver.run(|_| {}));
        sender.run(print)?;
        receiving.join().expect("the receiver does not panic")
    })?;
    while let Some(packet) = inbox.receive() {
        println!("{RECEIVER} got {:?}", str::from_utf8(&packet.bytes)?);
    }
    Ok(())
}
