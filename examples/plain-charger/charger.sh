#!/bin/sh
# A charger on the plain MQTT contract, with a car plugged in. It needs only mosquitto_pub and mosquitto_sub.
# Usage: charger.sh PLANT DEVICE [options for both, such as -p 1883 -u NAME -P PASSWORD]
base="fleetvpp-devices/v1/$1/$2"
shift 2
default_a=0 lease_a=0 lease_until=0 drawn_a=0 energy_ws=0 metered_at=$(date +%s)

listen() {
    trap 'kill $! 2>/dev/null; exit' INT TERM PIPE
    # The will tells the gateway when we are gone. The ticks end a lease even when the broker is.
    mosquitto_sub "$@" -t "$base/limit" -t "$base/status" \
        --will-topic "$base/status" --will-retain --will-payload '{"online": false}' &
    while sleep 1; do echo tick; done
}

# It comes back to us once we are subscribed, and only then do we say that we are here.
mosquitto_pub "$@" -t "$base/status" -r -m '{"online": false}' || exit 1
listen "$@" | while read -r message; do
    now=$(date +%s)
    energy_ws=$((energy_ws + drawn_a * 690 * (now - metered_at))) metered_at=$now
    case $message in
    *'"online": false'*)
        mosquitto_pub "$@" -t "$base/status" -r -m '{"online": true, "plugged": true}' ;;
    *current_a*)
        read -r id amps seconds <<END
$(echo "$message" | tr -c '0-9\n' ' ')
END
        if [ "$seconds" = 0 ]; then default_a=$amps; else lease_a=$amps lease_until=$((now + seconds)); fi
        mosquitto_pub "$@" -t "$base/ack" -m "{\"id\": $id}" ;;
    esac
    # A real bridge sets its charger's current here.
    if [ "$now" -lt "$lease_until" ]; then drawn_a=$lease_a; else drawn_a=$default_a; fi
    mosquitto_pub "$@" -t "$base/meter" -m "{\"energy_wh\": $((energy_ws / 3600)), \"current_a\": $drawn_a}"
    echo "drawing $drawn_a A"
done
