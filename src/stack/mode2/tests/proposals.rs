//! The rules and the switches in `docs/standard.md` that lie in the stack.

use std::collections::{BTreeMap, BTreeSet};

use super::Air;
use super::answers::{poll, radio, report};
use super::{plan, saturate, to};
use crate::event::{CastType, Pssch, Record, Sci2Format};
use crate::nr::testing::example_pssch;
use crate::stack::journal::DecisionLog;
use crate::stack::mode2::psfch_sender::{PsfchConflicts, PsfchSender};
use crate::stack::power::Amplifier;
use crate::stack::ue::Conditions;
use crate::stack::{Addresses, Cast};
use crate::time::Slot;

/// A failed block on one sub-channel, for the radio of [`radio`].
fn failed(subchannel: u8, cast_type: CastType, priority: u8) -> Pssch {
    let mut pssch = Pssch {
        subchannel,
        subchannels: 1,
        ..example_pssch()
    };
    let sci = pssch.sci2.as_mut().unwrap();
    sci.format = Sci2Format::A {
        cast_type,
        csi_request: false,
    };
    sci.destination_id = if cast_type == CastType::Unicast {
        0x1234
    } else {
        0xbeef
    };
    pssch.sci1.priority = priority - 1;
    pssch
}

#[test]
fn harq_2_ties_and_the_offset_decide_between_sending_and_listening() {
    // The coin of this slot has a radio with a higher ID than its peer's do the one, or the other.
    let sends = |keys: &str, own_id, pssch: Pssch| {
        let (plan, mut psfch_sender) = (plan(&format!("[proposals]\n{keys}")), PsfchSender::new());
        let addresses = Addresses {
            own: Some("ab1234".parse().unwrap()),
            groups: vec!["77beef".parse().unwrap()],
        };
        let (journal, now) = (&mut DecisionLog::new(), (Slot(325), Conditions::default()));
        psfch_sender.handle_pssch(&plan, &addresses, now, &pssch, journal);
        let conflicts = PsfchConflicts {
            awaited: Some((1, 4)),
            sending: false,
        };
        let amplifier = Amplifier::new(plan.config.carrier, None);
        psfch_sender.poll(
            &plan,
            (Slot(328), amplifier),
            (own_id, conflicts),
            journal,
            |_| {},
        )
    };
    let tie = failed(0, CastType::Unicast, 4);
    assert_ne!(sends("", 0, tie), sends("", 255, tie));
    assert!(
        [0, 255]
            .iter()
            .all(|&id| sends("psfch_transmit_on_tie = true", id, tie))
    );
    let with_offset = |offset, cast_type| {
        sends(
            &format!("psfch_nack_only_offset = {offset}"),
            0,
            failed(0, cast_type, 6),
        )
    };
    let nack_only = [0, 1, 2, 7].map(|offset| with_offset(offset, CastType::GroupcastNackOnly));
    assert_eq!(nack_only, [false, false, true, true]);
    assert!(!with_offset(7, CastType::Unicast));
}

#[test]
fn harq_3_and_harq_o1_choose_among_too_many_answers() {
    for (keys, expected) in [
        ("", &[0, 1, 2][..]),
        ("simultaneous_psfch = 1", &[0]),
        ("simultaneous_psfch = 1\npsfch_nack_only_first = true", &[1]),
        (
            "simultaneous_psfch = 2\npsfch_nack_only_first = true",
            &[1, 0],
        ),
    ] {
        let mut ue = radio(&format!("[proposals]\n{keys}"));
        let heard = [
            failed(0, CastType::Unicast, 4),
            failed(1, CastType::GroupcastNackOnly, 4),
            failed(2, CastType::GroupcastNackOnly, 5),
        ];
        ue.handle_slot(Slot(325), &report(heard), Conditions::default());
        let subchannels = poll(&mut ue, 328).into_iter().map(|(prb, _)| prb / 8);
        assert_eq!(subchannels.collect::<Vec<_>>(), expected, "{keys}");
    }
}

#[test]
fn harq_6_unknown_position_still_nacks() {
    let bearer = "[[bearer]]\ncasts = [\"groupcast\"]\nrange_m = 100";
    let typed = Sci2Format::A {
        cast_type: CastType::GroupcastNackOnly,
        csi_request: false,
    };
    let coded = Sci2Format::B {
        zone_id: 0,
        range_index: 15,
    };
    for (keys, expected) in [("", typed), ("unknown_location_code = true", coded)] {
        let mut air = Air::new(plan(&format!("{bearer}\n[proposals]\n{keys}")), 3, false, 1);
        air.radios[1].position = crate::stack::Position::on_earth(48.0, 11.0);
        air.snr_db = Box::new(|_, _| 1.0);
        air.submit(0, to(1, Cast::Groupcast), 1500, 0);
        air.wait(100);
        assert!(
            air.psschs()
                .all(|(_, it)| it.sci2.unwrap().format == expected)
        );
        assert!((1..3).all(|radio| air.radios[radio].count("nacks_sent") > 0));
    }
}

#[test]
fn harq_7_sixteen_transmit_processes() {
    let mut air = Air::new(plan(""), 2, false, 2);
    saturate(&mut air, 1, Cast::Unicast, 100, |_| {});
    let ids: BTreeSet<_> = air
        .psschs()
        .map(|(_, it)| it.sci2.unwrap().harq_id)
        .collect();
    assert!(ids.into_iter().eq(0..16));
    let more = crate::config::Config::built_in_with("n47-20mhz", &["harq.processes=17"]);
    assert!(more.unwrap_err().to_string().contains("1 to 16"));
}

#[test]
fn harq_1b_one_psfch_answers_a_peer_and_no_packet_is_lost() {
    let modulo =
        "[link]\nadapt_mcs = false\ndefault_mcs = 20\n[proposals]\npsfch_mapping = \"modulo\"";
    for selects in [false, true] {
        let keys = format!("{modulo}\npsfch_channel_selection = {selects}");
        let mut air = Air::new(plan(&keys), 2, false, 3);
        let sent: Vec<_> = (0..150)
            .map(|n| air.submit(0, to(1, Cast::Unicast), 1400, n))
            .collect();
        air.run(1000, |air| {
            // Good, too weak for the data, or too weak for the SCI, from slot to slot.
            let snr_db = [30.0, 30.0, 30.0, 5.0, -9.0]
                [fastrand::Rng::with_seed(air.slot.0 as u64).usize(..5)];
            air.snr_db = Box::new(move |from, _| if from == 0 { snr_db } else { 30.0 });
            false
        });
        assert!(
            air.radios[1]
                .received
                .iter()
                .map(|it| &it.1.bytes)
                .eq(&sent)
        );
        let mut answers = BTreeMap::new();
        for sent in air.log.iter().filter(|it| it.radio == 1) {
            if let Record::Psfch(psfch) = sent.record {
                assert!(psfch.sequence_group.is_some());
                *answers.entry(sent.slot).or_insert(0) += 1;
            }
        }
        assert_eq!(answers.values().max() == Some(&1), selects);
        // No block was taken for acknowledged that had not arrived.
        let counts = [(0, "blocks_acknowledged"), (1, "blocks_received")];
        let [acknowledged, received] = counts.map(|(radio, name)| air.radios[radio].count(name));
        assert!(
            acknowledged > 50 && acknowledged <= received,
            "{acknowledged} {received}"
        );
    }
}
