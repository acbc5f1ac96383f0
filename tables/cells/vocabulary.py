"""The words that name a column's meaning, in the common European languages, without accents.

A word that ends in * also matches inside a longer one, as compounds need. The others match whole.
"""

import re
from functools import lru_cache
from itertools import pairwise

from fleetvpp.tables.cells.words import words_of


class Words:
    def __init__(self, listed: str) -> None:
        self._whole = {word.removesuffix("*") for word in listed.split()}
        self._parts = re.compile("|".join(word[:-1] for word in listed.split() if word.endswith("*")) or "!")

    def found_in(self, name: str) -> bool:
        spaced, words_and_pairs = _forms(name)
        return not self._whole.isdisjoint(words_and_pairs) or bool(self._parts.search(spaced))


def any_found_in(name: str, *kinds: Words) -> bool:
    return any(words.found_in(name) for words in kinds)


@lru_cache(maxsize=1024)
def _forms(name: str) -> tuple[str, tuple[str, ...]]:
    words = words_of(name)
    # "Plug in" is plugin, but "de connexion" is not deconnexion.
    return " ".join(words), (*words, *(a + b for a, b in pairwise(words) if a != "de"))


PLUGGED_IN = Words(
    "arriv* plugin* pluggedin connect connected connectiontime connectedtime connectionstart connectedat"
    " connectedon connecttime ankunft* eingesteckt angesteckt einsteck* llegada conexion aankomst* ankomst*"
    " chegada branchement connexion tilkoblet tilkobling* przyjazd* saapum* checkin timein entrada"
)
PLUGGED_OUT = Words(
    "depart* plugout* pluggedout unplug* disconnect* abfahrt* ausgesteckt abgesteckt aussteck* salida"
    " desconexion vertrek* avreise* avgang* afgang* partenza partida debranchement deconnexion frakobl*"
    " odjazd* lahto* checkout timeout saida leave"
)
START = Words(
    "start* begin* from since von ab anfang* debut* demarrage inicio* inici inizio*"
    " desde comienzo van vanaf aanvang*"
    " fra fran alku* alkoi aloitus* poczat* rozpocz* od zacatek* zahajeni dal dalle"
)
END = Words(
    "end ended ending endtime* enddate* endat endedat sessionend chargeend transactionend stop* finish* to"
    " until till ende endzeit* enddatum endezeit* ladeende beendet bis fin final fine fim termin* hasta"
    " eind* beeindigd tot slut* avslut* afslut* til loppu* lopetus* paatty* koniec* zakoncz* konec* ukonceni"
    " alle completed"
)
# Times of something other than the stay.
WISHED = Words(
    "estimat* request* expect* planned plan scheduled desired target predict* forecast* geplant* gewunscht*"
    " voraussicht* wunsch* prevu* previst* estime* souhait* solicit* richiest* verwacht* gepland* gevraagd*"
    " angefordert* demande demandee req"
)
CREATED = Words("created* creation")
NOT_THE_STAY = Words(
    "modifi* updat* invoic* billing* payment paid export* reserv* done full idle inactiv* contract"
)
ENERGY = Words(
    "energ* kwh* wh mwh consum* conso verbrauch* verbruik* forbruk* forbrug* forbrukning* lademenge*"
    " strommenge* geladen* kulutus* zuzycie spotreba volume usage delivered charged demand laddat"
)
DELIVERED = Words(
    "deliver* charged consum* total* provided added metered supplied dispensed session"
    " geladen* geliefert* gesamt*"
    " verbrauch* livree delivree fournie entregada suministrada erogata geleverd* verbruik* levert actual"
)
NOT_ENERGY = Words(
    "cost* price* preis* prix precio prezzo prijs pris tarif* fee kosten* cout coste costo eur usd gbp"
    " capacit* kapazit* soc saving* co2 ghg solar sonne* pv green remaining loss* avg"
    " average mean min max limit percent* discharg* export* rate type source unit id"
)
# These may describe the vehicle, or where its energy went.
VEHICLE = Words("batter* car vehicle ev akku*")
QUANTITY = Words("value amount quantity menge wert valeur valor valore waarde arbeit")
METER = Words(
    "meter meters meterst* meterval* meterread* zahler* zaehler* compteur index contador contatore"
    " maler* matar* reading value register"
)
POWER = Words(
    "power* kw maxkw leistung*"
    " puissance* potencia* potenza* vermogen* effekt* teho* moc vykon* pmax chargingrate"
)
HIGHEST = Words("max* peak* rated nominal* nenn* maks* pmax spitze* piek* hoogste")
MEAN = Words("avg* av average* mean durchschn* mittel* mittlere moy* medi* gemiddeld* snitt* min minimum")
DURATION = Words(
    "duration* dauer* duree* duracion* duracao durata* duur* varighet* varighed* kesto* trwania stay dwell*"
    " connectedtime connectiontime chargetime chargingtime totaltime parkingtime ladezeit* standzeit*"
    " laadtijd* ladetid* laddtid* tiempo"
)
CHARGING = Words("charg* lade* laad* ladd* carga recharge ricarica active")
SESSION = Words(
    "session* transaction* transaktion* transactie* transaccion* transazion* sesion* sessie* sessao"
    " ladevorgang* vorgang* chargingevent cdr ladeokt* sesj*"
)
IDENTITY = Words(
    "id uid uuid pk no nr num number nummer* numero ref reference code name sessionid transactionid event"
)
CHARGER = Words(
    "charger* chargepoint* chargingpoint chargebox* evse* station* cp cpid ladepunkt* ladesaul* ladesaeul*"
    " wallbox* borne* pdc cargador* estacion* colonnin* stazion* laadpaal* laadpunt* lader laddare laddpunkt*"
    " ladeboks* latauspiste* ladowark* stacj* carregador* posto loadpoint* pointde puntode"
)
CONNECTOR = Words("connector* port outlet socket plug anschluss* stecker* prise connecteur conector presa")
SITE = Words("site* location* garage* standort* locatie* ubicacion* emplacement sito depot lokasjon*")
NOT_A_NAME = Words(
    "type* typ tipo model* modell* status state address adresse* power* vendor manufacturer company owner"
    " operator count lat* lon lng longitude zip postal city user* card tag token"
)
TIME_ZONE = Words("timezone* tz zeitzone* fuseau tijdzone* tidssone* tidszon* zonahoraria")
PRICE = Words(
    "price* preis* prix precio* prezz* prijs* prijzen pris* preco* hinta* cena ceny tarif* spot* pun lmp"
    " dayahead rrp"
)
VAT = Words("vat mwst btw iva tva moms mva")
AREA = Words("area* zone zona bzn region* country land gebiet* pricearea biddingzone mapcode omrade* node")
TIME = Words(
    "time* date* datum* zeit* mtu hour* period* fecha* hora* heure* ora data dato tid* tijd* aika* day dia"
    " jour tag interval* delivery* unix* ts stunde* uur isp ptu quarter*"
)
PERIOD = Words(
    "hour* period* hora* heure* ora stunde* uur isp ptu quarter* he godzina hodina time timme tunti"
)
YEAR = Words("year jahr annee ano anno jaar ar vuosi rok")
MONTH = Words("month monat mois mes mese maand maned manad kuukausi miesiac mesic")
DAY = Words("day tag jour dia giorno dag paiva dzien den")
UP = Words("up upward* pos positiv* opregel* hausse subir salire aufwarts")
DOWN = Words("down downward* neg negativ* afregel* baisse bajar scendere abwarts")
ACTIVATION = Words(
    "activat* aktivier* abruf* abgerufen* afrr* mfrr* frr regulat* regelenerg* reserve* balancing"
)
NOT_ACTIVATED = Words("accepted offered procured contracted capacity vorgehalten* baseline absolute")
STATION = Words("station* estacion* stazion* stacj*")
DISTANCE = Words("km mile* odometer kilomet* range")
UNIT = Words("unit units einheit unite unidad eenheid")
