use super::document::BUILT_IN;
use super::*;

#[test]
fn every_built_in_file_loads_by_name() {
    for file in BUILT_IN {
        Document::load(file.name.as_ref()).unwrap();
    }
}
