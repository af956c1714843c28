#![no_main]
//! Host information that was read can be cached as text and read again.

use amorphos::HostInfo;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(info) = HostInfo::parse(bytes) {
        let again = HostInfo::parse(&serde_json::to_vec(&info).unwrap()).unwrap();
        assert_eq!(
            (again.name(), again.connections().len()),
            (info.name(), info.connections().len())
        );
        for protocol in info.protocols() {
            assert!(
                protocol.shared_subprotocols(protocol, "x").len()
                    <= protocol.subprotocols("x").len()
            );
        }
    }
});
