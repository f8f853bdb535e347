//! To be written.
use super::*;
#[derive(Clone, Debug)]
pub(crate) struct Target;
impl std::str::FromStr for Target {
    type Err = String;
    fn from_str(_: &str) -> Result<Self, String> {
        Err("unsupported".into())
    }
}
pub(crate) struct NftablesSwitch;
impl NftablesSwitch {
    pub(crate) fn open(_: Target, _: bool) -> Result<Self> {
        unimplemented!()
    }
    pub(crate) fn name(&self) -> Result<flowme_model::SwitchName> {
        unimplemented!()
    }
}
pub(crate) fn uninstall(_: Target) -> Result<Uninstalled> {
    unimplemented!()
}
impl Switch for NftablesSwitch {
    fn table_changes(&mut self) -> Result<Vec<TableChange>> {
        unimplemented!()
    }
    fn assign(&mut self, _: &[Move]) -> Result<()> {
        unimplemented!()
    }
    fn read(&mut self) -> Result<Option<Growth>> {
        unimplemented!()
    }
    fn on_change(&self) -> Arc<Notify> {
        unimplemented!()
    }
    fn vocabulary(&self, _: &mut Vocabulary) {}
}
